//go:build linux

package browser

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/binary"
	"encoding/csv"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/imaflow/imaflow/ingest"
)

const (
	// Whatever of this is taken for markup leaves an element with the class "injected", or a message in the log.
	markup     = `"'></a></text></svg></title><img class=injected src=x onerror=console.log(1)><script>console.log(2)</script>`
	markupHost = "host-" + markup + "&id=x#{{.}}\u202e$(echo)`echo`\\"
)

// logLine returns a record in the kernel's ASCII form: of a buffer if there is one, and else of a file.
func logLine(name, buffer string) string {
	digest := sha256.Sum256([]byte(buffer))
	fields, template, end := []string{"sha256:\x00" + string(digest[:]), name + "\x00"}, "ima-ng", ""
	if buffer != "" {
		fields, template, end = append(fields, buffer), "ima-buf", fmt.Sprintf(" %x", buffer)
	}
	var data []byte
	for _, field := range fields {
		data = append(binary.LittleEndian.AppendUint32(data, uint32(len(field))), field...)
	}
	return fmt.Sprintf("10 %x %s sha256:%x %s%s\n", sha1.Sum(data), template, digest, name, end)
}

// markupLog opens a verity device, reloads it with a null cipher, and runs a file.
func markupLog() []byte {
	escaped := strings.NewReplacer("=", `\=`, ";", `\;`, ",", `\,`).Replace(markup)
	device := "dm_version=4.48.0;name=" + escaped + ",uuid=u,major=253,minor=0,minor_count=1,num_targets=1;"
	plain := strings.NewReplacer("=", "", " ", "/").Replace(markup)
	log := logLine("boot_aggregate", "")
	for _, target := range []string{
		"verity,target_version=1.10.0,hash_failed=V,data_device_name=8:1,root_digest=" + plain,
		"crypt,target_version=1.28.0,cipher_string=cipher_null-" + plain + ",key_size=0",
	} {
		table := device + "target_index=0,target_begin=0,target_len=8,target_name=" + target + ";"
		log += logLine("dm_table_load", table)
		log += logLine("dm_device_resume", fmt.Sprintf("%sactive_table_hash=sha256:%x;current_device_capacity=8;", device, sha256.Sum256([]byte(table))))
	}
	return []byte(log + logLine("/bin/"+plain, ""))
}

func (d *demo) testMarkup(t *testing.T) {
	b := d.tab(t)
	b.open("/?q=injected")
	b.expect("#hosts", "No host fits")
	b.eval(`document.querySelector("[name=label]").focus()`)

	inventory, err := os.OpenFile(d.dir+"/inventory.csv", os.O_APPEND|os.O_WRONLY, 0)
	must(t, err)
	must(t, errors.Join(csv.NewWriter(inventory).WriteAll([][]string{{markupHost, markup, "javascript:console.log(3)", "a=b&c"}}), inventory.Close()))
	producer := ingest.NewProducer(ingest.Cluster{Brokers: []string{d.brokers}})
	defer producer.Close()
	must(t, producer.Send(t.Context(), ingest.Message{Host: markupHost, BootID: markup, FirstRecord: 1, Records: markupLog()}))

	b.awaitRefresh(".hosts .labels", "a=b&c")
	b.awaitRefresh(".hosts .badge", "Untrusted")
	if focus := b.eval("document.activeElement.name"); focus != "label" {
		t.Errorf("a refresh moved the focus to %s", focus)
	}
	shown := strings.Replace(markupHost, "\u202e", `\u202e`, 1)
	check := func(name string) {
		t.Helper()
		if found := b.eval(`document.querySelectorAll(".injected, body script, main img, a:not([href^='./']):not([href^='#'])").length`); found != "0" {
			t.Errorf("%s: %s elements were injected", name, found)
		}
		b.checkLooks(name)
	}
	check("markup-fleet")
	for _, label := range []string{"a=b&c", "javascript:", `"'></a>`} {
		b.follow(".hosts .labels a", label)
		b.expectExactly(".hosts tbody th", shown)
	}
	check("markup-filtered")

	b.follow(".hosts tbody th a", "host-")
	check("markup-host")
	b.expectExactly("h1 bdi", shown)
	b.expectExactly(".stack title", markup)
	b.expect("#verdict", markup)
	b.expect("#timeline", markup+" was reloaded as crypt")
	b.expect("#files", "/bin/\"'></a>")
	b.expectExactly(".chain .proven")
	command, _, _ := strings.Cut(b.text(".command"), "\n")
	if host, err := exec.Command("bash", "-c", `imaflow() { printf %s "$6"; }; `+command).Output(); err != nil || string(host) != markupHost {
		t.Errorf("%s gives the host %q: %v", command, host, err)
	}

	b.open("/rollouts?by=env")
	check("markup-rollouts")
	b.follow("#ciphers .labels a", `"'></a>`)
	check("markup-running")
	b.expectExactly(".hosts tbody th", shown)

	b.open("/?" + url.Values{"q": {markup}, "kind": {markup}, "label": {markup + "=" + markup}}.Encode())
	check("markup-address")
	b.expect("#hosts", "No host fits")
}
