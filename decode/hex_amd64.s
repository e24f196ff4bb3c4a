//go:build !purego

#include "textflag.h"

#define SIXTEEN(name, word) \
	DATA name<>+0(SB)/8, $word \
	DATA name<>+8(SB)/8, $word \
	GLOBL name<>(SB), RODATA|NOPTR, $16

SIXTEEN(zero, 0x3030303030303030)
SIXTEEN(nine, 0x0909090909090909)
SIXTEEN(lowerCase, 0x2020202020202020)
SIXTEEN(letterA, 0x6161616161616161)
SIXTEEN(five, 0x0505050505050505)
SIXTEEN(ten, 0x0a0a0a0a0a0a0a0a)

// func decodeHexSSE2(dst, text *byte, size int) (ok bool)
TEXT ·decodeHexSSE2(SB), NOSPLIT, $0-25
	MOVQ    dst+0(FP), DI
	MOVQ    text+8(FP), SI
	MOVQ    size+16(FP), CX
	MOVOU   zero<>(SB), X8
	MOVOU   nine<>(SB), X9
	MOVOU   lowerCase<>(SB), X10
	MOVOU   letterA<>(SB), X11
	MOVOU   five<>(SB), X12
	MOVOU   ten<>(SB), X13
	PXOR    X7, X7 // stays zero while every byte is a hex digit

sixteen:
	MOVOU   (SI), X0
	MOVO    X0, X1
	PSUBB   X8, X0  // at most 9 for a digit
	POR     X10, X1
	PSUBB   X11, X1 // at most 5 for a letter
	MOVO    X0, X2
	MOVO    X1, X3
	PSUBUSB X9, X2
	PSUBUSB X12, X3
	PMINUB  X3, X2  // zero if it is either
	POR     X2, X7
	PADDUSB X13, X1
	PMINUB  X1, X0  // the value, since the wrong reading gives more than 15

	// Each pair of values becomes the low byte of its word.
	MOVO     X0, X1
	PSLLW    $12, X0
	POR      X1, X0
	PSRLW    $8, X0
	PACKUSWB X0, X0
	MOVQ     X0, (DI)

	ADDQ $16, SI
	ADDQ $8, DI
	SUBQ $8, CX
	JNZ  sixteen

	PXOR     X0, X0
	PCMPEQB  X0, X7
	PMOVMSKB X7, AX
	CMPL     AX, $0xffff
	SETEQ    ok+24(FP)
	RET
