// Command gen writes the assembly of package multihash, and its Go
// declarations, into the current directory.
package main

import (
	"fmt"
	"log"
	"os"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/pass"
	"github.com/mmcloughlin/avo/printer"
	"github.com/mmcloughlin/avo/reg"
)

func main() {
	files, err := generate()
	if err != nil {
		log.Fatal(err)
	}
	for name, content := range files {
		if err := os.WriteFile(name, content, 0o644); err != nil { //nolint:gosec // source files
			log.Fatal(err)
		}
	}
}

// generate returns the content of each generated file by its name.
func generate() (map[string][]byte, error) {
	g := &generator{Context: build.NewContext()}
	g.ConstraintExpr("!purego")
	g.declareConstants()
	g.cpuQueries()
	for _, alg := range []algorithm{sha1, sha256} {
		g.sumLanes(alg, "AVX512", 16, true)
		g.sumLanes(alg, "AVX2", 8, false)
		g.sumStreams(alg)
		g.extendLanes(alg, "AVX512", 16, true)
		g.extendLanes(alg, "AVX512Narrow", 4, true)
		g.extendLanes(alg, "AVX2", 8, false)
		g.extendStreams(alg, "SHANIPair", 2)
		g.extendStreams(alg, "SHANI", 1)
	}
	g.extendFolded()

	file, err := g.Result()
	if err != nil {
		return nil, fmt.Errorf("build: %w", err)
	}
	if err := pass.Compile.Execute(file); err != nil {
		return nil, fmt.Errorf("compile: %w", err)
	}
	config := printer.Config{Name: "internal/gen", Pkg: "multihash"}
	files := map[string][]byte{}
	for name, p := range map[string]printer.Printer{
		"routines_amd64.s":  printer.NewGoAsm(config),
		"routines_amd64.go": printer.NewStubs(config),
	} {
		if files[name], err = p.Print(file); err != nil {
			return nil, fmt.Errorf("print %s: %w", name, err)
		}
	}
	return files, nil
}

// generator emits instructions. Registers are assigned by hand, because the
// routines use nearly all of them and avo cannot spill.
type generator struct {
	*build.Context
	constants
	frameSize int
	labels    int
}

// General registers. AX, BX, CX and DX are scratch.
var (
	frame       = reg.R8 // the aligned start of the local variables
	roundKeys   = reg.R9
	nextMessage = reg.R10
	nextDigest  = reg.R11
	busyLanes   = reg.R12
	doneLanes   = reg.R13
	chainOffset = reg.R10
	stepsLeft   = reg.R11
)

const (
	blockSize = 64
	cacheLine = 64
)

func (g *generator) function(name, signature string) {
	g.Function(name)
	g.SignatureExpr(signature)
	g.Pragma("noescape")
	g.frameSize, g.labels = 0, 0
}

// alignFrame must come before the first use of a local.
func (g *generator) alignFrame() {
	g.LEAQ(g.AllocLocal(cacheLine).Offset(cacheLine-1), frame)
	g.ANDQ(operand.I8(-cacheLine), frame)
}

// local reserves stack space that starts on a cache line.
func (g *generator) local(size int) operand.Mem {
	size = (size + cacheLine - 1) &^ (cacheLine - 1)
	g.AllocLocal(size)
	g.frameSize += size
	return at(frame, g.frameSize-size)
}

func (g *generator) newLabel(purpose string) operand.LabelRef {
	g.labels++
	return operand.LabelRef(fmt.Sprintf("%s%d", purpose, g.labels))
}

func (g *generator) place(label operand.LabelRef) { g.Label(string(label)) }

// here places a new label at the next instruction.
func (g *generator) here(purpose string) operand.LabelRef {
	label := g.newLabel(purpose)
	g.place(label)
	return label
}

func at(base reg.Register, offset int) operand.Mem { return operand.Mem{Base: base, Disp: offset} }

func imm(n int) operand.U8 { return operand.U8(n) } //nolint:gosec // small constants

func (g *generator) cpuQueries() {
	g.Function("cpuid")
	g.SignatureExpr("func(leaf uint32) (eax, ebx, ecx uint32)")
	g.Load(g.Param("leaf"), reg.EAX)
	g.XORL(reg.ECX, reg.ECX)
	g.CPUID()
	g.Store(reg.EAX, g.Return("eax"))
	g.Store(reg.EBX, g.Return("ebx"))
	g.Store(reg.ECX, g.Return("ecx"))
	g.RET()

	g.Function("xgetbv")
	g.SignatureExpr("func() uint32")
	g.XORL(reg.ECX, reg.ECX)
	g.XGETBV()
	g.Store(reg.EAX, g.ReturnIndex(0))
	g.RET()
}
