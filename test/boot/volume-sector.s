# A volume's boot sector that trusts its parameters as DOS does. It finds the sector MARK by the count of hidden
# sectors, reads it by cylinder, head and sector from the drive at DRIVE_AT, and prints it on the first serial port.
        .code16
        .intel_syntax noprefix
        .set BUFFER, 0x8000

        .globl _start
_start: jmp short begin
        nop
        .org 90
begin:  mov eax, [si + 8]               # the partition's entry
        xor bx, bx
        mov ds, bx
        mov es, bx
        cmp eax, [_start + 28]
        jne reset
        cmp dl, [_start + DRIVE_AT]
        jne reset
        add eax, MARK
        xor edx, edx
        movzx ecx, word ptr [_start + 24]
        div ecx
        lea bx, [edx + 1]
        xor edx, edx
        mov cx, [_start + 26]
        div ecx
        mov dh, dl
        mov ch, al
        shl ah, 6
        mov cl, ah
        or cl, bl
        mov dl, [_start + DRIVE_AT]
        mov bx, BUFFER
        mov ax, 0x0201
        int 0x13
        mov si, BUFFER
        mov dx, 0x3f8
1:      lodsb
        test al, al
        jz reset
        out dx, al
        jmp 1b
reset:  mov al, 0xfe
        out 0x64, al
        hlt
        .org 510
        .word 0xaa55
