# A floppy that makes the BIOS an old one, and then boots the hard disk. Reads by sector number fail, the screen's
# text goes to the first serial port, and giving up on the disk resets the machine.
        .code16
        .intel_syntax noprefix
        .set MOVED, 0x9000 - 0x7c00

        .globl _start
_start: xor ax, ax
        mov ds, ax
        mov es, ax
        mov si, 0x7c00
        mov di, 0x9000
        mov cx, 512
        rep movsb
        jmp 0:hook + MOVED
hook:   mov eax, [0x13 * 4]
        mov [bios + MOVED], eax
        mov dword ptr [0x13 * 4], offset disk + MOVED
        mov dword ptr [0x10 * 4], offset screen + MOVED
        mov dword ptr [0x18 * 4], offset reset + MOVED
        mov ax, 0x0201
        mov bx, 0x7c00
        mov cx, 1
        mov dx, 0x80
        int 0x13
        jmp 0:0x7c00

disk:   cmp ah, 0x41
        jae 1f
        ljmp cs:[bios + MOVED]
1:      mov ah, 1
        stc
        retf 2
screen: push dx
        mov dx, 0x3f8
        out dx, al
        pop dx
        iret
reset:  mov al, 0xfe
        out 0x64, al
        hlt
bios:   .long 0
        .org 510
        .word 0xaa55
