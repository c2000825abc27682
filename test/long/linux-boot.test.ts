// Debian boots from a VDI view of a base on a web server. Needs root, and apt to fetch the system.
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { boot, flatten, projectFile } from '../boot/machine.js';
import { sha256 } from '../support/data.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const BOOT_TIMEOUT = 1_800_000;
const ROOT_OFFSET = 2 ** 20;

/** QEMU's log of the guest's reads, in the form that bench/ replays. */
function traceFrom(log, size, kernel, qemu) {
  const reads = Array.from(log.matchAll(/^.*blk_co_preadv .* offset (\d+) bytes (\d+)/gm), (read) =>
    read.slice(1),
  );
  expect(reads.length).toBeGreaterThan(100);
  return [
    '# The reads of one boot, in order: offset and length in bytes. Writes are left out.',
    `# SeaBIOS, GRUB, Debian's Linux ${kernel}, its initramfs and systemd, up to power-off, on a virtio disk.`,
    `# Recorded as the trace event blk_co_preadv by ${qemu.split('\n')[0]}. To record it again:`,
    '#   BOOT_TRACE=bench/boot-trace.txt npm run test:long -- linux-boot',
    `# size ${size}`,
    ...reads.map((read) => read.join(' ')),
    '',
  ].join('\n');
}

test('Debian boots from the VDI view, and its changes are in the overlay alone', async () => {
  const at = scratch();
  const [base, overlay] = [at('object.raw'), at('writeback.cow')];
  mkdirSync(at('build'));
  await run(projectFile('test/long/linux-boot-disk.sh'), [at('build'), base]);
  const hash = await run('b2sum', [base]);
  const server = await nginx(at());

  await qemuImg('create', '-f', 'qcow2', '-b', server.url('object.raw'), '-F', 'raw', overlay);
  const grammar = ['--out', 'vdi', '--cache', 'writethrough', '--inopts', 'qemuwritable=true'];
  const mounted = await mount(['--in', 'qemu', overlay, ...grammar], at('mountDir'));
  const drive = `file=${mounted.path('object.raw.vdi')},format=vdi,if=virtio`;
  const tracing = ['-trace', 'blk_co_preadv', '-D', at('reads')];
  const printed = await boot(['-m', 384, '-drive', drive, ...tracing], BOOT_TIMEOUT);
  await mounted.unmount();
  expect(printed).toContain('reboot: Power down');

  expect(await qemuImg('check', overlay)).toContain('No errors were found');
  expect(await run('b2sum', [base])).toBe(hash);
  await flatten(overlay, base, at('merged'));
  const rootOf = (disk) => `${disk}?offset=${ROOT_OFFSET}`;
  const debugfs = (disk, request) => run('debugfs', ['-R', request, rootOf(disk)], { encoding: 'buffer' });
  const text = async (disk, request) => String(await debugfs(disk, request));
  await run('e2fsck', ['-fn', rootOf(at('merged'))]);
  expect(await text(at('merged'), 'stats -h')).not.toContain('needs_recovery');

  expect(await text(base, 'cat /etc/motd')).toBe('from the base\n');
  expect(await text(at('merged'), 'cat /etc/motd')).toBe('from the guest\n');
  expect(await text(base, 'ls /root')).toContain('doomed');
  expect(await text(at('merged'), 'ls /root')).not.toContain('doomed');
  expect(printed).toContain(`guest: wrote ${sha256(await debugfs(at('merged'), 'cat /root/noise'))}`);
  await debugfs(at('merged'), `rdump /root/udev ${at()}`);
  await run('diff', ['-r', '--no-dereference', at('udev'), at('build/root/usr/lib/udev')]);

  const kernel = (await text(at('merged'), 'cat /root/boots')).trim();
  const qemu = await run('qemu-system-x86_64', ['--version']);
  const trace = traceFrom(readFileSync(at('reads'), 'utf8'), statSync(base).size, kernel, qemu);
  if (process.env.BOOT_TRACE) writeFileSync(process.env.BOOT_TRACE, trace);
});
