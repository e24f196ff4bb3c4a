package launcher

import (
	"debug/elf"
	"encoding/binary"
)

type processor struct {
	machine     elf.Machine
	interpreter string
	relocation  uint32 // fills a slot with a function's address
	code        func() []byte
}

var processors = map[string]processor{
	"amd64": {elf.EM_X86_64, "/lib64/ld-linux-x86-64.so.2", uint32(elf.R_X86_64_GLOB_DAT), amd64},
	"arm64": {elf.EM_AARCH64, "/lib/ld-linux-aarch64.so.1", uint32(elf.R_AARCH64_GLOB_DAT), arm64},
}

// On both processors the program starts with an aligned stack that holds argc, then argv.

func amd64() (code []byte) {
	emit := func(instruction ...byte) { code = append(code, instruction...) }
	call := func(slot int) {
		emit(0xff, 0x15) // call *slot(%rip)
		code = binary.LittleEndian.AppendUint32(code, uint32(slotAt(slot)-(codeAt+len(code)+4)))
	}
	emit(0x31, 0xff) // xor %edi, %edi
	call(setSignalHandlers)
	emit(0x8b, 0x3c, 0x24)             // mov (%rsp), %edi
	emit(0x48, 0x8d, 0x74, 0x24, 0x08) // lea 8(%rsp), %rsi
	call(queryCmdline)
	emit(0x48, 0x89, 0xc7) // mov %rax, %rdi
	call(resultError)
	emit(0x48, 0x89, 0xc7) // mov %rax, %rdi
	emit(0x48, 0x85, 0xc0) // test %rax, %rax
	emit(0x74, 0x06)       // jz over the call
	call(puts)
	emit(0x31, 0xff) // xor %edi, %edi
	call(exit)
	return code
}

func arm64() (code []byte) {
	emit := func(instruction uint32) { code = binary.LittleEndian.AppendUint32(code, instruction) }
	call := func(slot int) {
		emit(0x58000010 | uint32(slotAt(slot)-(codeAt+len(code)))/4<<5) // ldr x16, slot
		emit(0xd63f0200)                                                // blr x16
	}
	emit(0x52800000) // mov w0, #0
	call(setSignalHandlers)
	emit(0xb94003e0) // ldr w0, [sp]
	emit(0x910023e1) // add x1, sp, #8
	call(queryCmdline)
	call(resultError)
	emit(0xb4000060) // cbz x0, over the call
	call(puts)
	emit(0x52800000) // mov w0, #0
	call(exit)
	return code
}
