# A guest that carries out the steps in its disk's third sector, prints to COM1, and powers off.
# The first sector only loads the next two, which leaves room for a partition table.
        .code16
        .globl _start

        .set STEP_SIZE, 16
        .set KIND, 0            # 0 ends the script
        .set FILL, 1            # the byte to write, or the head to read
        .set COUNT, 2           # sectors, or the BIOS's cylinder and sector register
        .set LBA, 4

        .set BUFFER, 0x1000
        .set DMA_TABLE, 0x2000

_start: ljmp $0, $1f
1:      xor %ax, %ax
        mov %ax, %ds
        mov %ax, %es
        mov %ax, %ss
        mov $0x7c00, %sp
        cld
        sti
        mov %dl, drive
        mov $0x42, %ah
        call transfer
        movl $BUFFER, packet_buffer
        movw $1, packet_count
        mov $0x3fb, %dx         # eight bits a character
        mov $3, %al
        out %al, %dx
        mov $script, %bp
next:   mov LBA(%bp), %eax
        mov %eax, packet_lba
        movzbw KIND(%bp), %bx
        add %bx, %bx
        call *kinds(%bx)
        add $STEP_SIZE, %bp
        jmp next

kinds:  .word power_off, print_lba, print_chs, write, trim_ide, trim_sata, await_button

transfer:
        mov $packet, %si
bios:   mov drive, %dl
        int $0x13
        jc fail
        ret

print_lba:
        mov $0x42, %ah
        call transfer
        jmp print_buffer
print_chs:
        mov $0x0201, %ax
        mov COUNT(%bp), %cx
        mov FILL(%bp), %dh
        mov $BUFFER, %bx
        call bios
print_buffer:
        movb $0, BUFFER + 32
        mov $BUFFER, %si
print:  lodsb
        test %al, %al
        jz 1f
        call put
        jmp print
1:      mov $'\n', %al
put:    mov $0x3f8, %dx
        out %al, %dx
        mov $0x3fd, %dx
1:      in %dx, %al
        test $0x40, %al
        jz 1b
        ret

write:  mov FILL(%bp), %al
        call fill
        mov $0x4300, %ax
        jmp transfer

fill:   mov $BUFFER, %di
        mov $512, %cx
        rep stosb
        ret

fail:   mov $failed, %si
        call print
power_off:                      # through APM: connect, choose version 1.2, turn everything off
        mov $0x5301, %ax
        xor %bx, %bx
        int $0x15
        mov $0x530e, %ax
        xor %bx, %bx
        mov $0x0102, %cx
        int $0x15
        mov $0x5307, %ax
        mov $1, %bx
        mov $3, %cx
        int $0x15
1:      hlt
        jmp 1b

failed: .asciz "disk error"
drive:  .byte 0
packet: .word 16
packet_count:   .word 2
packet_buffer:  .long 0x7e00
packet_lba:     .quad 1

        .org 510
        .word 0xaa55

        .macro outb_to port, value
        mov \port, %dx
        mov \value, %al
        out %al, %dx
        .endm

# The BIOS has no call for TRIM. This puts the step's range in the buffer, lets the PCI device whose
# address is in EBX use DMA, and returns its ports in SI.
prepare_trim:
        xor %al, %al
        call fill
        mov LBA(%bp), %eax
        mov %eax, BUFFER
        mov COUNT(%bp), %ax
        mov %ax, BUFFER + 6
        lea 4(%ebx), %eax
        call pci
        or $5, %al
        out %ax, %dx
        lea 0x20(%ebx), %eax
        call pci
        and $0xfffc, %ax
        mov %ax, %si
        ret
pci:    mov $0xcf8, %dx
        out %eax, %dx
        mov $0xcfc, %dx
        in %dx, %ax
        ret

# VirtualBox's ACPI status register tells of the power button.
await_button:
        mov $0x4000, %dx
1:      hlt
        in %dx, %ax
        test $0x100, %ax
        jz 1b
        ret

# The primary master of a PIIX controller.
trim_ide:
        mov $0x80000900, %ebx
        call prepare_trim
        movl $BUFFER, DMA_TABLE
        movl $0x80000200, DMA_TABLE + 4
        lea 4(%si), %dx
        mov $DMA_TABLE, %eax
        out %eax, %dx
        outb_to $0x1f6, $0x40
        outb_to $0x1f1, $0
        outb_to $0x1f1, $1
        outb_to $0x1f2, $0
        outb_to $0x1f2, $1
        outb_to $0x1f7, $6
        outb_to %si, $1
1:      mov $0x1f7, %dx
        in %dx, %al
        test $0x88, %al
        jnz 1b
        test $1, %al
        jnz fail
        lea 2(%si), %dx         # the drive may be ready before the transfer has ended
1:      in %dx, %al
        test $1, %al
        jnz 1b
        outb_to %si, $0
        ret

# Port 0 of VirtualBox's AHCI controller, which the BIOS has set up, through its index and data ports.
trim_sata:
        mov $0x80006800, %ebx
        call prepare_trim
        mov $DMA_TABLE, %di
        mov $0x90, %cx
        xor %al, %al
        rep stosb
        movl $0x01068027, DMA_TABLE
        movb $0x40, DMA_TABLE + 7
        movb $1, DMA_TABLE + 12
        movl $BUFFER, DMA_TABLE + 0x80
        movl $511, DMA_TABLE + 0x8c
        mov $0x100, %ax         # the command list
        call ahci
        shr $4, %eax
        mov %ax, %fs
        movl $0x10045, %fs:0
        movl $0, %fs:4
        movl $DMA_TABLE, %fs:8
        mov $0x118, %ax         # start the port
        call ahci
        or $0x11, %al
        out %eax, %dx
        mov $0x138, %ax         # issue the command, and wait
        call ahci
        mov $1, %eax
        out %eax, %dx
1:      mov $0x120, %ax         # the drive's status: a command that fails is never marked as done
        call ahci
        test $1, %al
        jnz fail
        mov $0x138, %ax
        call ahci
        test $1, %al
        jnz 1b
        mov $0x110, %ax         # acknowledge
        call ahci
        out %eax, %dx
        ret
# Reads the register at AX, and leaves DX ready to write it.
ahci:   movzwl %ax, %eax
        lea 8(%si), %dx
        out %eax, %dx
        add $4, %dx
        in %dx, %eax
        ret

        .org 1024
script:
