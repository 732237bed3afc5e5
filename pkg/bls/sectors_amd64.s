//go:build !purego

#include "textflag.h"

// Both loops multiply with MULX and add the low and high halves on two separate carry
// chains (ADOX and ADCX), which the Go compiler can't do. Neither branches on data.

#define MULADD(factor, low, high) \
	MULXQ factor, AX, BX; \
	ADOXQ AX, low;        \
	ADCXQ BX, high

// ROW adds DX times the four limbs at DI to a0..a4, and leaves both carries for the next limb.
#define ROW(a0, a1, a2, a3, a4) \
	XORL AX, AX;            \
	MULADD(0(DI), a0, a1);  \
	MULADD(8(DI), a1, a2);  \
	MULADD(16(DI), a2, a3); \
	MULADD(24(DI), a3, a4); \
	MOVL  $0, AX;           \
	ADOXQ AX, a4

#define CARRY(a) \
	ADCXQ AX, a; \
	ADOXQ AX, a

// func productsADX(sum *[8]uint64, data *byte, weights *fr.Element, n int)
TEXT ·productsADX(SB), NOSPLIT, $0-32
	MOVQ data+8(FP), SI
	MOVQ weights+16(FP), DI
	MOVQ n+24(FP), CX
	XORL R8, R8
	XORL R9, R9
	XORL R10, R10
	XORL R11, R11
	XORL R12, R12
	XORL R13, R13
	XORL R14, R14
	XORL R15, R15

sector:
	MOVQ 0(SI), DX
	ROW(R8, R9, R10, R11, R12)
	CARRY(R13)
	CARRY(R14)
	CARRY(R15)
	MOVQ 8(SI), DX
	ROW(R9, R10, R11, R12, R13)
	CARRY(R14)
	CARRY(R15)
	MOVQ 16(SI), DX
	ROW(R10, R11, R12, R13, R14)
	CARRY(R15)
	MOVQ 23(SI), DX // the last seven bytes
	SHRQ $8, DX
	ROW(R11, R12, R13, R14, R15)
	ADDQ $31, SI
	ADDQ $32, DI
	DECQ CX
	JNZ  sector

	MOVQ sum+0(FP), AX
	MOVQ R8, 0(AX)
	MOVQ R9, 8(AX)
	MOVQ R10, 16(AX)
	MOVQ R11, 24(AX)
	MOVQ R12, 32(AX)
	MOVQ R13, 40(AX)
	MOVQ R14, 48(AX)
	MOVQ R15, 56(AX)
	RET

// HALF adds DX times the sector at SI, whose last limb is in R15, to a0..a4.
#define HALF(a0, a1, a2, a3, a4) \
	XORL AX, AX;            \
	MULADD(0(SI), a0, a1);  \
	MULADD(8(SI), a1, a2);  \
	MULADD(16(SI), a2, a3); \
	MULADD(R15, a3, a4);    \
	MOVL  $0, AX;           \
	ADOXQ AX, a4

// func addScaledADX(sums *sectorSum, data *byte, n int, n0, n1 uint64)
TEXT ·addScaledADX(SB), NOSPLIT, $0-40
	MOVQ sums+0(FP), DI
	MOVQ data+8(FP), SI
	MOVQ n+16(FP), CX

sector:
	MOVQ 0(DI), R8
	MOVQ 8(DI), R9
	MOVQ 16(DI), R10
	MOVQ 24(DI), R11
	MOVQ 32(DI), R12
	MOVQ 40(DI), R13
	MOVQ 48(DI), R14
	MOVQ 23(SI), R15
	SHRQ $8, R15
	MOVQ n0+24(FP), DX
	HALF(R8, R9, R10, R11, R12)
	CARRY(R13)
	CARRY(R14)
	MOVQ n1+32(FP), DX
	HALF(R9, R10, R11, R12, R13)
	CARRY(R14)
	MOVQ R8, 0(DI)
	MOVQ R9, 8(DI)
	MOVQ R10, 16(DI)
	MOVQ R11, 24(DI)
	MOVQ R12, 32(DI)
	MOVQ R13, 40(DI)
	MOVQ R14, 48(DI)
	ADDQ $31, SI
	ADDQ $56, DI
	DECQ CX
	JNZ  sector
	RET
