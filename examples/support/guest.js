// A tiny bootable disk, and the machine that boots it.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const SECTOR = 512;
const LOAD_ADDRESS = '0x7c00';

/** Where the guest counts its boots: past the first MiB, and on no block's boundary. */
export const NOTE_OFFSET = 2051 * SECTOR;
export const noteAfter = (boots) => `boot count ${String(boots).padStart(4, '0')}`;

/** The program in the assembler file `source`, to be loaded as a boot sector is. */
export function assemble(source, symbols = []) {
  const cwd = mkdtempSync(join(tmpdir(), 'vdmount-guest-'));
  // Debian has the x86 tools under these names on every architecture.
  const tool = (name, ...args) => execFileSync(`x86_64-linux-gnu-${name}`, args, { cwd });
  try {
    tool('as', '--32', ...symbols.flatMap((symbol) => ['--defsym', symbol]), '-o', 'boot.o', source);
    tool('ld', '-m', 'elf_i386', '-Ttext', LOAD_ADDRESS, '--oformat', 'binary', '-o', 'boot', 'boot.o');
    return readFileSync(join(cwd, 'boot'));
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

/** Makes `disk`, a buffer of whole sectors, bootable and returns it. The guest prints `title`. */
export function makeBootable(disk, title) {
  const source = fileURLToPath(new URL('boot-sector.s', import.meta.url));
  const symbols = [`NOTE_SECTOR=${NOTE_OFFSET / SECTOR}`, `NOTE_LENGTH=${noteAfter(0).length}`];
  assemble(source, symbols).copy(disk, 0, 0, SECTOR);
  disk.write(`${noteAfter(0)}\0`, NOTE_OFFSET);
  disk.write(`${title}\0`, disk.length - SECTOR);
  return disk;
}

/** A PC with no network and no screen, that boots from its disk. Its serial port is standard output. */
export const QEMU = 'qemu-system-x86_64 -nodefaults -nic none -display none -serial stdio -boot c'.split(' ');
