package rows

import (
	"github.com/imaflow/imaflow/sink/internal/column"
	"github.com/imaflow/imaflow/verify"
)

// Boots is the next insert into boot_rows.
type Boots struct {
	column.Block
	host, bootID, fingerprint column.String
	stream, branch, revision  column.UInt64
	generation                column.UInt32
	time                      column.Time
	quoted, attested          column.Bool
}

// NewBoots returns an empty block.
func NewBoots() *Boots {
	c := &Boots{Block: column.Block{Table: "boot_rows"}}
	c.Add("host", &c.host)
	c.Add("stream", &c.stream)
	c.Add("branch", &c.branch)
	c.Add("revision", &c.revision)
	c.Add("boot_id", &c.bootID)
	c.Add("generation", &c.generation)
	c.Add("time", &c.time)
	c.Add("quoted", &c.quoted)
	c.Add("attested", &c.attested)
	c.Add("fingerprint", &c.fingerprint)
	return c
}

// Append adds a row.
func (c *Boots) Append(b *verify.Boot) {
	c.host.AppendString(b.Host)
	c.stream.Append(b.Stream)
	c.branch.Append(b.Branch)
	c.revision.Append(b.Revision)
	c.bootID.AppendString(b.BootID)
	c.generation.Append(b.Generation)
	c.time.Append(b.Time)
	c.quoted.Append(b.Quoted)
	c.attested.Append(b.Attested)
	c.fingerprint.AppendString(b.Fingerprint)
}

// BootContents is the next insert into boot_contents.
type BootContents struct {
	column.Block
	fingerprint, bank, cmdline, kernel column.String
	events                             column.UInt32
	secureBoot                         column.Bool
	initrds, applications, pk, kek, db texts
	sectionNames, sectionDigests       texts
	// held has the fingerprints in the block.
	held map[string]bool
}

// NewBootContents returns an empty block.
func NewBootContents() *BootContents {
	c := &BootContents{Block: column.Block{Table: "boot_contents"}}
	for _, list := range []*texts{&c.initrds, &c.applications, &c.sectionNames, &c.sectionDigests, &c.pk, &c.kek, &c.db} {
		list.Items = &list.items
	}
	c.Add("fingerprint", &c.fingerprint)
	c.Add("events", &c.events)
	c.Add("bank", &c.bank)
	c.Add("secure_boot", &c.secureBoot)
	c.Add("cmdline", &c.cmdline)
	c.Add("kernel", &c.kernel)
	c.Add("initrds", &c.initrds)
	c.Add("applications", &c.applications)
	c.Add("section_names", &c.sectionNames)
	c.Add("section_digests", &c.sectionDigests)
	c.Add("pk", &c.pk)
	c.Add("kek", &c.kek)
	c.Add("db", &c.db)
	return c
}

// Append adds a row, unless the block has that boot already. The table collapses those of other blocks.
func (c *BootContents) Append(b *verify.BootSummary) {
	if c.Rows() == 0 {
		c.held = make(map[string]bool)
	}
	if c.held[b.Fingerprint] {
		return
	}
	c.held[b.Fingerprint] = true
	c.fingerprint.AppendString(b.Fingerprint)
	c.events.Append(uint32(b.Events))
	c.bank.AppendString(b.Bank)
	c.secureBoot.Append(b.SecureBoot)
	c.cmdline.AppendString(b.Cmdline)
	c.kernel.AppendString(b.Kernel)
	c.initrds.append(b.Initrds)
	c.applications.append(b.Applications)
	var names, digests []string
	for _, s := range b.Sections {
		names, digests = append(names, s.Name), append(digests, s.Digest)
	}
	c.sectionNames.append(names)
	c.sectionDigests.append(digests)
	c.pk.append(b.PK)
	c.kek.append(b.KEK)
	c.db.append(b.DB)
}
