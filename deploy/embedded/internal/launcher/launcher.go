// Package launcher links the few instructions that turn libchdb into a Linux program.
//
// A static binary cannot load a shared library, so the loading is left to this program. It is linked
// by hand because each ordinary way costs more. purego, which serves on macOS, makes every Linux
// binary that imports it depend on glibc's loader, so imaflow would no longer start in an empty
// container or on musl. cgo does the same. A helper in Go or C would need a compiler on the user's
// machine, or a built binary for each processor in the repository. debug/elf only reads files.
//
// In C the program reads:
//
//	chdb_set_signal_handlers_enabled(0);
//	const char *message = chdb_result_error(chdb_query_cmdline(argc, argv));
//	if (message) puts(message);
//	exit(0);
package launcher

import (
	"debug/elf"
	"encoding/binary"
	"fmt"
)

// The imported functions, in the order of their slots in the offset table.
const (
	setSignalHandlers = iota
	queryCmdline
	resultError
	puts
	exit
)

var imports = [...]string{"chdb_set_signal_handlers_enabled", "chdb_query_cmdline", "chdb_result_error", "puts", "exit"}

// Where each part lies, both in the file and in memory. The writable parts have a page to
// themselves at any page size.
const (
	pageSize      = 0x10000
	headersAt     = 0x40
	interpreterAt = 0x200
	symbolsAt     = 0x300
	relocationsAt = 0x400
	codeAt        = 0x500
	namesAt       = 0x600
	slotsAt       = pageSize
	dynamicAt     = pageSize + 0x100
	fileSize      = pageSize + 0x200
)

// Link returns an executable for goarch that hands its arguments to the library at an absolute path.
func Link(goarch, library string) ([]byte, error) {
	cpu, ok := processors[goarch]
	if !ok {
		return nil, fmt.Errorf("chDB does not run on %s", goarch)
	}
	names := []byte{0}
	name := func(s string) uint32 {
		at := len(names)
		names = append(append(names, s...), 0)
		return uint32(at)
	}
	symbols := []elf.Sym64{{}}
	var relocations []elf.Rela64
	for slot, function := range imports {
		symbols = append(symbols, elf.Sym64{Name: name(function), Info: elf.ST_INFO(elf.STB_GLOBAL, elf.STT_FUNC)})
		relocations = append(relocations, elf.Rela64{Off: uint64(slotAt(slot)), Info: elf.R_INFO(uint32(slot+1), cpu.relocation)})
	}
	chdb, libc := name(library), name("libc.so.6")
	if namesAt+len(names) > slotsAt {
		return nil, fmt.Errorf("the library's path is %d bytes long", len(library))
	}
	dynamic := []elf.Dyn64{
		entry(elf.DT_NEEDED, int(chdb)), entry(elf.DT_NEEDED, int(libc)),
		entry(elf.DT_STRTAB, namesAt), entry(elf.DT_STRSZ, len(names)),
		entry(elf.DT_SYMTAB, symbolsAt), entry(elf.DT_SYMENT, elf.Sym64Size),
		entry(elf.DT_RELA, relocationsAt), entry(elf.DT_RELASZ, binary.Size(relocations)), //nolint:misspell // an ELF name
		entry(elf.DT_RELAENT, binary.Size(elf.Rela64{})), entry(elf.DT_NULL, 0),
	}
	headerSize := binary.Size(elf.Prog64{})
	headers := [...]elf.Prog64{
		segment(elf.PT_PHDR, elf.PF_R, headersAt, 6*headerSize, 8),
		segment(elf.PT_INTERP, elf.PF_R, interpreterAt, len(cpu.interpreter)+1, 1),
		segment(elf.PT_LOAD, elf.PF_R|elf.PF_X, 0, slotsAt, pageSize),
		segment(elf.PT_LOAD, elf.PF_R|elf.PF_W, slotsAt, fileSize-slotsAt, pageSize),
		segment(elf.PT_DYNAMIC, elf.PF_R|elf.PF_W, dynamicAt, binary.Size(dynamic), 8),
		segment(elf.PT_GNU_STACK, elf.PF_R|elf.PF_W, 0, 0, 16),
	}
	header := elf.Header64{
		Ident: [elf.EI_NIDENT]byte{0x7f, 'E', 'L', 'F', byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT)},
		Type:  uint16(elf.ET_DYN), Machine: uint16(cpu.machine), Version: uint32(elf.EV_CURRENT), Entry: codeAt,
		Ehsize: headersAt, Phoff: headersAt, Phentsize: uint16(headerSize), Phnum: uint16(len(headers)),
	}

	file := make([]byte, fileSize)
	put(file, header)
	put(file[headersAt:], headers)
	copy(file[interpreterAt:], cpu.interpreter)
	put(file[symbolsAt:], symbols)
	put(file[relocationsAt:], relocations)
	copy(file[codeAt:], cpu.code())
	copy(file[namesAt:], names)
	put(file[dynamicAt:], dynamic)
	return file, nil
}

func slotAt(slot int) int { return slotsAt + 8*slot }

func entry(tag elf.DynTag, value int) elf.Dyn64 {
	return elf.Dyn64{Tag: int64(tag), Val: uint64(value)}
}

func segment(kind elf.ProgType, flags elf.ProgFlag, at, size, align int) elf.Prog64 {
	return elf.Prog64{
		Type: uint32(kind), Flags: uint32(flags), Off: uint64(at), Vaddr: uint64(at), Paddr: uint64(at),
		Filesz: uint64(size), Memsz: uint64(size), Align: uint64(align),
	}
}

func put[T any](dst []byte, part T) {
	if _, err := binary.Encode(dst, binary.LittleEndian, part); err != nil {
		panic(err) // Every part has a fixed size that fits its place.
	}
}
