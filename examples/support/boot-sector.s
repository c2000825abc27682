# A guest in 512 bytes, for GNU as. Through the BIOS alone, it prints what its drives hold on the first
# serial port, adds one to a counter on its disk, and powers off. guest.js defines the NOTE_ symbols.
        .code16
        .intel_syntax noprefix

        .set BUFFER, 0x8000             # one sector; a CD's has 2048 bytes
        .set PARAMETERS, 0x9000         # what the BIOS tells of the disk
        .set PARAMETERS_SIZE, 26
        .set SECTOR_COUNT, PARAMETERS + 16
        .set READ, 0x4200               # int 0x13 functions
        .set WRITE, 0x4300
        .set GET_PARAMETERS, 0x4800
        .set READ_ONE_CHS, 0x0201
        .set FIRST_CD, 0xe0
        .set ISO_DESCRIPTOR, 16         # the sector that holds a CD's label
        .set ISO_LABEL, BUFFER + 40
        .set FAT_LABEL, BUFFER + 43

        .globl _start
_start: xor ax, ax
        mov ds, ax
        mov es, ax
        mov ss, ax
        mov sp, 0x7c00
        mov [drive], dl                 # the BIOS says which drive it booted
        mov ax, 0x00e3                  # COM1: 9600 baud, 8N1
        xor dx, dx
        int 0x14

# The disk's title is in its last sector, which only a view of exactly the right size shows.
        mov si, PARAMETERS
        mov word ptr [si], PARAMETERS_SIZE
        mov ax, GET_PARAMETERS
        mov dl, [drive]
        int 0x13
        jc failed
        mov ebx, [SECTOR_COUNT]
        dec ebx
        mov ax, READ
        call disk
        mov di, offset disk_is
        mov si, BUFFER
        call report

# Add one to the decimal number in the note, write it, and print what then reads back.
        mov ebx, NOTE_SECTOR
        mov ax, READ
        call disk
        mov si, BUFFER + NOTE_LENGTH
carry:  dec si
        inc byte ptr [si]
        cmp byte ptr [si], '9' + 1
        jne 1f
        mov byte ptr [si], '0'
        jmp carry
1:      mov ax, WRITE
        call disk
        mov byte ptr [BUFFER], 0
        mov ax, READ
        call disk
        mov di, offset wrote
        mov si, BUFFER
        call report

# A CD and a floppy are optional.
        mov ebx, ISO_DESCRIPTOR
        mov ax, READ
        mov dl, FIRST_CD
        call transfer
        jc 1f
        mov byte ptr [ISO_LABEL + 32], 0
        mov di, offset cd_is
        mov si, ISO_LABEL
        call report
1:      mov ax, READ_ONE_CHS
        mov bx, BUFFER
        mov cx, 1                       # cylinder 0, sector 1
        xor dx, dx                      # head 0 of the first floppy
        int 0x13
        jc power_off
        mov byte ptr [FAT_LABEL + 11], 0
        mov di, offset floppy_is
        mov si, FAT_LABEL
        call report
        jmp power_off

failed: mov si, offset failure
        call print
power_off:
        mov ax, 0x5301                  # APM: connect
        xor bx, bx
        int 0x15
        mov ax, 0x530e                  # use version 1.2
        mov cx, 0x0102
        int 0x15
        mov ax, 0x5307                  # turn all devices off
        inc bx
        mov cx, 3
        int 0x15
1:      hlt
        jmp 1b

# Function AX on sector EBX of the boot disk. Does not return from an error.
disk:   mov dl, [drive]
        call transfer
        jc failed
        ret

# Function AX on sector EBX of drive DL. Sets the carry flag on an error.
transfer:
        mov byte ptr [count], 1
        mov [sector], ebx
        mov si, offset packet
        int 0x13
        ret

# Prints the strings at DI and SI as one line.
report: xchg si, di
        call print
        mov si, di
        call print
        mov si, offset newline
print:  cld
        lodsb
        test al, al
        jz 1f
        mov ah, 1
        xor dx, dx
        int 0x14
        jmp print
1:      ret

packet: .word 16                        # its own size
count:  .word 1
        .word BUFFER, 0
sector: .quad 0
drive:  .byte 0

disk_is:   .asciz "guest: booted from "
wrote:     .asciz "guest: wrote "
cd_is:     .asciz "guest: the CD is "
floppy_is: .asciz "guest: the floppy is "
failure:   .ascii "guest: disk error"
newline:   .asciz "\n"

        .org 446                        # an empty partition table
        .org 510
        .word 0xaa55
