# The boot code that --add-mbr puts before a volume, for GNU as. boot-code.ts holds its bytes.
# It starts the active partition, with the BIOS's drive in DL and the partition's entry at DS:SI and DS:BP.
        .code16
        .arch i8086
        .intel_syntax noprefix

        .set LOADED, 0x7c00             # where a boot sector starts, this one and the next
        .set HOME, 0x600                # where this one moves to
        .set MOVED, HOME - LOADED
        .set TABLE, HOME + 446
        .set ENTRY_SIZE, 16
        .set ENTRY_START, 8
        .set TRIES, 3

        .globl _start
_start: cli
        xor ax, ax
        mov ss, ax
        mov sp, LOADED
        sti
        cld
        push es                         # a Plug and Play BIOS passes ES:DI on to the system
        push di
        mov ds, ax
        mov es, ax
        mov si, LOADED
        mov di, HOME
        mov cx, 256
        rep movsw
        jmp 0:find + MOVED

find:   mov [drive + MOVED], dl
        mov bp, TABLE
        mov cx, 4
1:      test byte ptr [bp], 0x80
        jnz load
        add bp, ENTRY_SIZE
        loop 1b
        mov si, offset inactive + MOVED
        jmp fail

load:   mov ah, 0x41                    # does the BIOS read by sector number?
        mov bx, 0x55aa
        call bios
        jc by_chs
        cmp bx, 0xaa55
        jne by_chs
        test cl, 1
        jz by_chs
        mov si, offset packet + MOVED
        mov word ptr [si + 2], 1        # a failed read leaves another count
        mov ax, [bp + ENTRY_START]
        mov [si + 8], ax
        mov ax, [bp + ENTRY_START + 2]
        mov [si + 10], ax
        mov ah, 0x42
        call bios
        jnc loaded

# The address follows from the BIOS's own geometry, which need not be that of the table.
by_chs: mov ah, 0x08
        call bios
        jc again
        and cx, 0x3f                    # sectors in a track
        jz again
        mov al, dh
        xor ah, ah
        inc ax                          # heads
        mul cx
        xchg bx, ax                     # sectors in a cylinder
        mov ax, [bp + ENTRY_START]
        mov dx, [bp + ENTRY_START + 2]
        cmp dx, bx
        jae again
        div bx
        cmp ax, 1024
        jae again
        xchg ax, dx                     # DX is the cylinder
        div cl                          # AL is the head, and AH the sector from 0
        mov ch, dl
        mov cl, dh
        ror cl, 1
        ror cl, 1
        or cl, ah
        inc cx
        mov dh, al
        mov bx, LOADED
        mov ax, 0x0201
        call bios
        jnc loaded

again:  xor ah, ah                      # reset the drive
        call bios
        dec byte ptr [tries + MOVED]
        jnz load
        mov si, offset unread + MOVED
        jmp fail

loaded: mov si, offset no_system + MOVED
        cmp word ptr [LOADED + 510], 0xaa55
        jne fail
        pop di
        pop es
        mov si, bp
        mov dl, [drive + MOVED]
        jmp 0:LOADED

fail:   lodsb
        test al, al
        jz 1f
        mov ah, 0x0e
        mov bx, 7
        int 0x10
        jmp fail
1:      int 0x18                        # the BIOS tries its next device
2:      hlt
        jmp 2b

# Calls the BIOS for the drive. Some of its functions change ES.
bios:   mov dl, [drive + MOVED]
        push es
        stc
        int 0x13
        pop es
        ret

drive:  .byte 0
tries:  .byte TRIES
        .balign 4, 0
packet: .word 16, 1, LOADED, 0, 0, 0, 0, 0
inactive:
        .asciz "No partition is active.\r\n"
unread: .asciz "The partition's boot sector cannot be read.\r\n"
no_system:
        .asciz "The partition has no boot sector.\r\n"
