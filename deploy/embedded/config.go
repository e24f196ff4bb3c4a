package embedded

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"html"
)

const configFile = "config.xml"

const configXML = `<clickhouse>
  <path>%s/</path>
  <listen_host>%s</listen_host>
  <tcp_port>%d</tcp_port>
  <users_config>users.xml</users_config>
  <logger><level>error</level><console>1</console></logger>
  <mlock_executable>false</mlock_executable>
  <send_crash_reports><enabled>false</enabled></send_crash_reports>
</clickhouse>
`

// A stopping engine waits up to poll_interval seconds for each idle connection to notice.
const usersXML = `<clickhouse>
  <profiles>
    <default><poll_interval>1</poll_interval></default>
    <single><max_sessions_for_user>1</max_sessions_for_user></single>
  </profiles>
  <users>
    <%[1]s><password_sha256_hex>%[2]x</password_sha256_hex><profile>default</profile></%[1]s>
    %[3]s
  </users>
</clickhouse>
`

// chDB logs itself in as default, from 127.0.0.1 and with no password. It does so before it
// listens and stays logged in, so a limit of one session shuts everyone else out.
const libraryUser = `<default><password/><profile>single</profile></default>`

func (c *ClickHouse) writeConfig(kind engineKind) error {
	var extraUser string
	if kind == library {
		extraUser = libraryUser
	}
	return errors.Join(
		replaceFile(c.path(configFile), fmt.Appendf(nil, configXML, html.EscapeString(c.path("data")), c.address.Addr(), c.address.Port()), 0o600),
		replaceFile(c.path("users.xml"), fmt.Appendf(nil, usersXML, user, sha256.Sum256([]byte(c.password)), extraUser), 0o600),
	)
}
