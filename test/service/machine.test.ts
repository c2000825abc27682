import fs from 'node:fs';
import { expect, test } from 'vitest';
import { sha256 } from '../support/data.js';
import { qemuImg, qemuIo, until } from '../support/run.js';
import { AWKWARD, BYTES, isRunning, machine, printed, setUp, USER } from './harness.js';

const SUM = `${sha256(BYTES)}  -\n`;
const failed = (code, message) => ({ code, stderr: expect.stringMatching(message) });
const WRITE = 'head -c 4096 /dev/urandom | tr "\\0-\\377" "\\7" | dd conv=notrunc status=none';

async function installed() {
  const at = setUp();
  const inside = await machine(at);
  expect(await inside.root('vdmount system install >/dev/null')).toEqual(printed(''));
  return { at, ...inside };
}

test('mount -t vdmount mounts with awkward paths, and umount returns once all is closed', async () => {
  const { at, root } = await installed();
  const [image, overlay] = [`${AWKWARD}.qed`, 'o, $v é.qcow2'];
  await qemuImg('convert', '-O', 'qed', at('disk.raw'), at('disk.qed'));
  fs.renameSync(at('disk.qed'), at(image));
  const env = {
    I: image,
    M: at(AWKWARD),
    O: `defaults,nofail,out=vhd,name=d.vhd,writeback,overlay="${overlay}"`,
  };
  const script = `mkdir "$M"; env -i "$(command -v mount)" -t vdmount "$I" "$M" -o "$O"
    head -c 1M "$M/d.vhd" | sha256sum; ${WRITE} of="$M/d.vhd"; vdmount status --json "$M" >status`;
  expect(await root(script, env)).toEqual(printed(SUM));

  const { pid } = JSON.parse(fs.readFileSync(at('status'), 'utf8'));
  const helped = await root(
    'LIBMOUNT_DEBUG=cxt umount "$M" 2>&1 | grep -c "argv.0. = .*umount.*vdmount"',
    env,
  );
  expect(helped).toEqual(printed('1\n'));
  await qemuIo(at(overlay), 'qcow2', 'read -P 7 0 4k');
  await qemuImg('check', at(overlay));
  await until(() => !isRunning(pid));
  expect(await root('cat /run/mount/utab')).toEqual(printed(''));

  const readOnly =
    'mount -t fuse.vdmount "$I" "$M" -o "$O,ro"; head -c 2 "$M/d.vhd"; test ! -w "$M/d.vhd"; umount "$M"';
  expect(await root(readOnly, env)).toEqual(printed('\x07\x07'));
});

test('fstab lines mount once, however often mount -a runs', async () => {
  const { at, root } = await installed();
  fs.mkdirSync(at('m n'));
  const options =
    '_netdev,nofail,x-systemd.automount,x-systemd.idle-timeout=60,comment=x,noatime,out=vdi,on_corrupt=zero';
  fs.writeFileSync(
    at('fstab'),
    `${at('disk.raw')} ${at('m\\040n')} vdmount ${options} 0 0\nfile://${at('disk.raw')} ${at('mnt')} vdmount defaults\n`,
  );
  const script =
    'cp fstab /etc; mount -a; mount -a; ls "m n" mnt | grep disk; grep -c " fuse.vdmount " /proc/mounts; umount mnt "m n"';
  expect(await root(script)).toEqual(printed('disk.info\ndisk.vdi\ndisk.dd\ndisk.info\n2\n'));
});

test("the helper's failures have mount(8)'s codes, and leave nothing mounted", async () => {
  const { root } = await installed();
  expect(await root('mount -t vdmount disk.raw mnt -o outt=vdi')).toMatchObject(
    failed(1, 'unknown mount option "outt"'),
  );
  expect(await root('mount -t vdmount disk.raw mnt -o out=iso')).toMatchObject(
    failed(1, 'out cannot be "iso"'),
  );
  expect(await root('mount -t vdmount absent mnt')).toMatchObject(failed(32, 'absent: no such file'));
  expect(await root('mount -f -s -t vdmount disk.raw mnt -o odd; ls mnt')).toEqual(printed(''));
  expect(await root('vdmount system uninstall | grep -c removed; find own/upper -type f')).toEqual(
    printed('14\n'),
  );
});

test('an ordinary user mounts; root can see, end and clear that mount; no one else can', async () => {
  const at = setUp();
  const { root, user } = await machine(at);
  fs.chownSync(at('mnt'), USER, USER);
  const mount = 'vdmount --ephemeral disk.raw mnt; sha256sum <mnt/disk.dd; stat -c %u:%a mnt/disk.dd';
  expect(await user(`${mount}; vdmount unmount mnt; ${mount}`)).toEqual(
    printed(`${SUM}${USER}:600\n`.repeat(2)),
  );
  const other = await root('setpriv --reuid=1 --regid=1 --clear-groups vdmount status --json mnt');
  expect(JSON.parse(other.stdout)).toEqual({
    mountpoint: at('mnt'),
    source: at('disk.raw'),
    uid: USER,
    state: 'unreachable',
  });
  expect(JSON.parse((await root('vdmount status --json')).stdout)).toMatchObject([
    { state: 'serving', uid: USER },
  ]);
  expect(await root('vdmount unmount mnt; ls mnt')).toEqual(printed(''));

  const { pid } = JSON.parse((await user('vdmount disk.raw mnt; vdmount status --json mnt')).stdout);
  process.kill(pid, 'SIGKILL');
  await until(() => !isRunning(pid));
  expect(await root('vdmount unmount mnt')).toMatchObject(failed(0, 'cleared the stale mount'));
});

test("under sudo the files are the caller's", async () => {
  const { root, user } = await machine(setUp());
  expect(await root('vdmount disk.raw mnt', { SUDO_UID: `${USER}`, SUDO_GID: `${USER}` })).toEqual(
    printed(''),
  );
  expect(await user('sha256sum <mnt/disk.dd; stat -c %u:%a mnt/disk.dd')).toEqual(
    printed(`${SUM}${USER}:400\n`),
  );
  expect(await user('vdmount unmount mnt')).toMatchObject(
    failed(1, 'another user mounted it, so run this with sudo'),
  );
});

test('doctor finds each fault, and says how to mend it', async () => {
  const { root, user } = await installed();
  await root('echo user_allow_other >/etc/fuse.conf');
  expect((await user('vdmount doctor')).stdout).toMatch(/^(ok .*\n){7}$/);
  await root('chmod 600 /dev/fuse; : >/etc/fuse.conf');
  const { code, stdout } = await user('PATH=$AT/own/bin vdmount doctor --json');
  expect([
    code,
    ...JSON.parse(stdout).map(({ check, verdict, mend }) => `${check}: ${verdict}: ${mend}`),
  ]).toEqual([
    1,
    'FUSE device: fail: run "chmod 666 /dev/fuse" as root',
    'fusermount3: fail: install the package fuse3',
    expect.stringMatching(/^fuse.conf: warn: .*user_allow_other/),
    'native shim: ok: undefined',
    expect.stringMatching(/^QEMU: warn: .*qemu-utils/),
    'mount helper: ok: undefined',
    'Node.js: ok: undefined',
  ]);
});
