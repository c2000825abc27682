// The units and examples under a real systemd, in a User-mode Linux guest: it has autofs whatever the host's
// kernel has, needs no KVM, and sees the host's files, read-only but for the test's folder.
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { luks, secret } from '../bridge/images.js';
import { BYTES, PROJECT, setUp, start } from '../service/harness.js';
import { sha256 } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { attempt, CLI, run, until } from '../support/run.js';

const SUM = `${sha256(BYTES)}  -`;
/** Made in the guest. */
const USER = 4321;
const STEP_MS = 600_000;

const init = (at) => `#!/bin/sh -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
mount -t proc proc /proc
for module in fuse autofs4; do insmod "$(find /usr/lib/uml/modules/$(uname -r) -name $module.ko)"; done
mount -t tmpfs own /srv; mkdir /srv/images /srv/own
mount -t hostfs -o ${at()} test /srv/images
cp -a /etc /srv/own/etc; cp -a /usr/sbin /srv/own/sbin
mount --bind /srv/own/etc /etc; mount --bind /srv/own/sbin /usr/sbin
# The user has to reach the checkout and Node, which may lie in a private home, or be covered below.
mkdir /srv/project /srv/node; mount --bind ${PROJECT} /srv/project; mount --bind ${join(process.execPath, '../..')} /srv/node
for folder in /usr/local/lib /usr/local/sbin /usr/local/share /var /mnt /home; do mount -t tmpfs -o mode=755 own $folder; done
mkdir -p /var/tmp /var/log /var/lib /etc/credstore; rm -rf /etc/systemd/system; mkdir /etc/systemd/system
printf '#!/bin/sh\\nexec /srv/node/bin/node /srv/project/${CLI.slice(PROJECT.length)} "$@"\\n' >/usr/sbin/vdmount; chmod 755 /usr/sbin/vdmount
vdmount system install
cd /srv/project/examples/systemd
cp win98-vm.service *mount /srv/images/steps.service /etc/systemd/system; cp win98.conf /etc/vdmount; cp fstab /etc
for unit in systemd-udevd.service systemd-udev-trigger.service systemd-tmpfiles-setup.service systemd-remount-fs.service; do
  ln -s /dev/null /etc/systemd/system/$unit
done
# systemd leaves this out where the host's files make it think of a container, and credentials need it.
mount --make-rshared /
# Last, since it may cover the checkout.
mount -t tmpfs own /tmp
exec /lib/systemd/systemd --unit=steps.service
`;

/** Runs each N.sh that appears, and leaves N.out. */
const STEPS = `[Unit]
Wants=basic.target
After=basic.target
[Service]
WorkingDirectory=/srv/images
ExecStart=/bin/sh -c 'for n in $$(seq 99); do until [ -e $$n.sh ]; do sleep 0.2; done; sh -e $$n.sh >$$n.part 2>&1 || echo failed >>$$n.part; mv $$n.part $$n.out; done'
`;

function boot(at) {
  fs.writeFileSync(at('init'), init(at), { mode: 0o755 });
  fs.writeFileSync(at('steps.service'), STEPS);
  const kernel = `mem=1G root=/dev/root rootfstype=hostfs ro con=null con0=null,fd:1 uml_dir=${at()} init=${at('init')}`;
  const guest = start('linux.uml', kernel.split(' '), { detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  const hasEnded = () => guest.child.exitCode !== null || guest.child.signalCode !== null;
  let count = 0;
  async function step(script) {
    const name = at(String(++count));
    fs.writeFileSync(
      `${name}.new`,
      `await() { for _ in $(seq 600); do eval "$1" && return; sleep 0.5; done; false; }\n${script}`,
    );
    fs.renameSync(`${name}.new`, `${name}.sh`);
    await until(() => fs.existsSync(`${name}.out`) || hasEnded(), script, STEP_MS).catch(() => {});
    if (!fs.existsSync(`${name}.out`))
      throw new Error(`no answer to ${script}\n${guest.seen.stdout.slice(-6000)}`);
    return fs.readFileSync(`${name}.out`, 'utf8').trim().split('\n');
  }
  onTestFinished(() => attempt('kill', ['-KILL', '--', `-${guest.child.pid}`]));
  async function check(script, expected) {
    const lines = await step(script);
    if (lines.at(-1) === 'failed') lines.push(...(await step('journalctl -n 40 --no-pager')));
    expect.soft(lines, script).toEqual(expected);
  }
  return { check, hasEnded };
}

const write = (path, byte) =>
  `qemu-io -f ${path.split('.').pop().replace('dd', 'raw')} -c 'write -q -P ${byte} ${byte * 4}k 4k' ${path}`;
const show = (unit, ...names) => names.map((name) => `systemctl show --value -p ${name} ${unit}`).join('; ');

test('start, automount, kill and restart, and an ordered stop', async () => {
  const at = setUp();
  for (const name of ['win98.raw', 'old disk.raw']) fs.copyFileSync(at('disk.raw'), at(name));
  await acquire(at, 'evidence', BYTES);
  await luks(at, BYTES, 'vault.luks', 'sesame');
  const { check, hasEnded } = boot(at);
  const unit = 'vdmount@win98';

  await check(`systemctl start ${unit}; ${write('/mnt/win98/win98.vdi', 1)}; ${show(unit, 'StatusText')}`, [
    expect.stringContaining('Serving /mnt/win98/win98.vdi'),
  ]);
  await check(
    `systemctl kill -s KILL ${unit}; await '[ "$(${show(unit, 'NRestarts', 'SubState')})" = "1\nrunning" ]'
    qemu-io -r -f vdi -c 'read -q -P 1 4k 4k' /mnt/win98/win98.vdi; grep -c /mnt/win98 /proc/mounts
    journalctl -q -u ${unit} -t vdmount -p warning..warning -o cat`,
    ['1', expect.stringContaining('cleared the stale mount')],
  );

  // The dependent unit writes as it stops, which works only while the mount is still there.
  await check(
    `mkdir /etc/systemd/system/win98-vm.service.d
    printf '[Service]\\nExecStopPost=%s\\n' "${write('/mnt/win98/win98.vdi', 2)}" >/etc/systemd/system/win98-vm.service.d/last.conf
    systemctl daemon-reload; systemctl start win98-vm; await 'fuser -s /mnt/win98/win98.vdi'; systemctl stop ${unit}
    ${show('win98-vm', 'ActiveState', 'Result')}; ${show(unit, 'Result', 'ExecMainStatus')}; ls /mnt/win98
    qemu-io -c 'read -q -P 2 8k 4k' /var/lib/vdmount/win98.qcow2; qemu-img check -q /var/lib/vdmount/win98.qcow2`,
    ['inactive', 'success', 'success', '0'],
  );

  await check(
    `systemctl start mnt-evidence.automount; ${show('mnt-evidence.mount', 'ActiveState')}
    sha256sum </mnt/evidence/evidence.dd; ${show('mnt-evidence.mount', 'ActiveState')}
    systemctl stop -q mnt-evidence.mount; grep -c '"event":"unmount"' /var/log/evidence.jsonl
    sha256sum </mnt/evidence/evidence.dd; systemctl stop mnt-evidence.automount`,
    ['inactive', SUM, 'active', '1', SUM],
  );

  // A stop that is slow: the process is held up, and the unit has to wait for it.
  await check(
    `systemctl start mnt-old.mount; qemu-io -f raw -c 'write -q -P 3 0 4k' '/mnt/old/old disk.vhd'
    pid=$(vdmount status /mnt/old | sed -n 's/^ *process *\\([0-9]*\\).*/\\1/p')
    kill -STOP $pid; systemctl stop --no-block mnt-old.mount; sleep 15; ${show('mnt-old.mount', 'ActiveState')}
    kill -CONT $pid; systemctl stop mnt-old.mount; qemu-img check -q old.qcow2; qemu-io -c 'read -q -P 3 0 4k' old.qcow2; ${show('mnt-old.mount', 'Result')}`,
    ['deactivating', 'success'],
  );

  await check(
    `printf 'image = a\\nmountpoint = b\\nout = iso\\n' >/etc/vdmount/bad.conf; systemctl start vdmount@bad 2>/dev/null || true
    ${show('vdmount@bad', 'ActiveState')}; journalctl --sync; journalctl -q -t vdmount -p err -o cat`,
    ['failed', expect.stringMatching(/^\/etc\/vdmount\/bad.conf:3: out cannot be/)],
  );

  await check(
    `chmod 666 /dev/fuse; install -d -o ${USER} /home/u /run/user/${USER}
    mkdir -p /home/u/.config/vdmount /etc/systemd/system/user@.service.d; useradd -l -M -d /home/u -u ${USER} guest
    printf '[Service]\\nPAMName=\\nEnvironment=XDG_RUNTIME_DIR=/run/user/%%i\\n' >/etc/systemd/system/user@.service.d/plain.conf
    printf 'image = /srv/images/disk.raw\\nmountpoint = /home/u/mnt\\n' >/home/u/.config/vdmount/own.conf
    chown -R ${USER} /home/u; systemctl daemon-reload; systemctl start user@${USER}
    setpriv --reuid=${USER} --regid=${USER} --clear-groups env XDG_RUNTIME_DIR=/run/user/${USER} sh -ec '
      systemctl --user start vdmount@own; sha256sum </home/u/mnt/disk.dd; systemctl --user stop vdmount@own; ls /home/u/mnt'`,
    [SUM],
  );

  // An NBD server starts with its first client, survives a kill, and flushes when it is stopped.
  const [server, uri] = ['vdmount-nbd@lent', 'nbd+unix:///?socket=/run/vdmount-nbd/lent.sock'];
  await check(
    `printf 'image = /srv/images/disk.raw\\noverlay = /var/lib/vdmount/lent.qcow2\\n' >/etc/vdmount/lent.conf
    systemctl start ${server}.socket; ${show(server, 'ActiveState')}; stat -c %a /run/vdmount-nbd/lent.sock
    qemu-io -f raw -c 'write -q -P 5 0 4k' '${uri}'; vdmount status /run/vdmount-nbd/lent.sock | grep -o serving
    systemctl kill -s KILL ${server}; qemu-io -f raw -c 'read -q -P 5 0 4k' -c 'write -q -P 6 4k 4k' '${uri}'
    systemctl stop ${server}.socket ${server}; ${show(server, 'Result')}
    qemu-io -c 'read -q -P 6 4k 4k' /var/lib/vdmount/lent.qcow2; qemu-img check -q /var/lib/vdmount/lent.qcow2`,
    ['inactive', '600', 'serving', 'success'],
  );

  // With a short watchdog.
  await check(
    `mkdir /etc/systemd/system/${unit}.service.d
    printf '[Service]\\nWatchdogSec=15\\n' >/etc/systemd/system/${unit}.service.d/a.conf
    systemctl daemon-reload; systemctl start ${unit}; sleep 25; ${show(unit, 'NRestarts')}
    systemctl kill --kill-whom=main -s STOP ${unit}; await '[ "$(${show(unit, 'NRestarts', 'SubState')})" = "1\nrunning" ]'; ls /mnt/win98`,
    ['0', 'win98.info', 'win98.vdi'],
  );

  // A key by credential, and a write through the bridge that only the shutdown flushes.
  await check(
    `printf sesame >/etc/credstore/vdmount.vault.key
    printf 'image = /srv/images/vault.luks\\nmountpoint = /mnt/vault\\nwritable\\naudit = /srv/images/audit\\n' >/etc/vdmount/vault.conf
    systemctl start vdmount@vault; sha256sum </mnt/vault/vault.dd; printf '\\4\\4\\4\\4' | dd of=/mnt/vault/vault.dd conv=notrunc status=none
    systemd-run -q --on-active=2 --timer-property=AccuracySec=1 systemctl poweroff`,
    [SUM],
  );
  await until(hasEnded, 'the guest to power off', STEP_MS);
  const last = JSON.parse(fs.readFileSync(at('audit'), 'utf8').trim().split('\n').at(-1));
  expect([last.event, last.failure]).toEqual(['unmount', undefined]);
  await run('qemu-io', [
    ...secret('sesame'),
    '--image-opts',
    `driver=luks,key-secret=key,file.filename=${at('vault.luks')}`,
    '-c',
    'read -P 4 0 4',
  ]);
});

test('the example machine comes back when its mount does', async () => {
  const at = setUp();
  fs.copyFileSync(at('disk.raw'), at('win98.raw'));
  const { check } = boot(at);
  const [unit, state] = ['vdmount@win98', show('win98-vm', 'ActiveState')];
  const pid = show('win98-vm', 'MainPID');
  /** After `event`, another QEMU has the disk open, on a mount that works. */
  const isBackAfter = (event) =>
    check(
      `old=$(${pid}); ${event}
      await 'new=$(${pid}); [ $new != $old ] && fuser /mnt/win98/win98.vdi 2>/dev/null | grep -qw $new'; ${state}`,
      ['active'],
    );

  await isBackAfter('systemctl enable -q --now win98-vm');
  await isBackAfter(`systemctl kill -s KILL ${unit}`);
  await isBackAfter(`systemctl restart ${unit}`);
  // The mount's first tries fail.
  await isBackAfter(
    `mv win98.raw away; systemctl kill -s KILL ${unit}; await '[ $(${show(unit, 'NRestarts')}) -ge 2 ]'; mv away win98.raw`,
  );
  await check(`systemctl stop ${unit}; sleep 7; ${state}`, ['inactive']);
  await isBackAfter(`systemctl start ${unit}`);
  await check(`systemctl stop win98-vm; sleep 7; ${state}; ${show(unit, 'ActiveState')}`, [
    'inactive',
    'active',
  ]);

  // With BindsTo= alone, it stays off.
  await isBackAfter('systemctl disable -q win98-vm; systemctl start win98-vm');
  await check(
    `old=$(${show(unit, 'MainPID')}); systemctl kill -s KILL ${unit}
    await '[ $(${show(unit, 'SubState')}) = running ] && [ $(${show(unit, 'MainPID')}) != $old ]'; sleep 3; ${state}`,
    [expect.stringMatching(/^(inactive|failed)$/)],
  );
});

/** Copies a mount as it is now, but runs a command before it reads any of it. */
const HELD_COPY = `
import { execSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { openInput } from '/srv/project/dist/commands/input.js';
import { withSession } from '/srv/project/dist/open/session.js';
const [mountpoint, target, meanwhile] = process.argv.slice(2);
await withSession({}, async (session) => {
  const { disk } = await openInput(session, mountpoint, {}, { command: 'copy' });
  execSync(meanwhile);
  const bytes = Buffer.alloc(disk.size);
  await disk.read(bytes, 0);
  writeFileSync(target, bytes);
});
`;

test.each(['native-shim', 'fuse-native'])('the nightly backup, and a restore: %s', async (transport) => {
  const at = setUp();
  fs.copyFileSync(at('disk.raw'), at('win98.raw'));
  fs.writeFileSync(at('held-copy.mjs'), HELD_COPY);
  const page = fs.readFileSync(`${PROJECT}/docs/service.md`, 'utf8');
  const [install, restore] = [...page.matchAll(/^```console\n(.*?)^```/gms)].map(([, block]) => block);
  const { check } = boot(at);
  const [unit, service, disk] = ['vdmount@win98', 'vdmount-backup@win98', '/mnt/win98/win98.vdi'];
  const backups = '/var/backups/vdmount/win98';
  const kinds = `ls -A ${backups} | sed 's/.*Z//'`;
  const isBackedUp = `qemu-img compare -q ${disk} $(ls ${backups}/* | tail -n 1)`;
  // Not the view's own bytes: its modification UUID tells that the disk was replaced.
  const content = `qemu-img convert -f vdi ${disk} /tmp/content && sha256sum </tmp/content`;
  const identity = `vdmount status /mnt/win98 | grep uuid; ${content}`;

  // The timer itself starts the first backup, with its night brought forward.
  await check(
    `echo 'transport = ${transport}' >>/etc/vdmount/win98.conf; systemctl start ${unit}; ${write(disk, 1)}
    vdmount status /mnt/win98 | grep -o ${transport}; mkdir /etc/systemd/system/${service}.timer.d
    printf '[Timer]\\nOnActiveSec=1\\nAccuracySec=1\\n' >/etc/systemd/system/${service}.timer.d/soon.conf
    cd /srv/project/examples/systemd; export SYSTEMD_LOG_LEVEL=warning; ${install}
    await 'ls ${backups}/*.qcow2 >/dev/null 2>&1 && [ $(${show(service, 'ActiveState')}) = inactive ]'
    ${show(service, 'Result')}; ${kinds}; stat -c %a ${backups}/*; ${isBackedUp}`,
    [transport, 'success', '-full.qcow2', '600'],
  );

  // The write during the copy makes the mount save old bytes under the unit's limits.
  await check(
    `vdmount snapshot -c one /mnt/win98; ${write(disk, 2)}; vdmount snapshot -c two /mnt/win98
    vdmount snapshot -d one /mnt/win98; vdmount convert -l two /mnt/win98 /tmp/two.raw
    /srv/node/bin/node /srv/images/held-copy.mjs /mnt/win98 /tmp/copy.raw "${write(disk, 3)}"; cmp /tmp/two.raw /tmp/copy.raw
    systemctl restart ${unit}; systemctl start ${service}; ${kinds}; ${isBackedUp}`,
    ['-full.qcow2', '.qcow2'],
  );

  await check(
    `(${identity}) >/tmp/before; ${write(disk, 4)}; ${restore}
    (${identity}) | cmp - /tmp/before; systemctl start ${service}; ${kinds}`,
    ['-full.qcow2', '.qcow2', '-full.qcow2'],
  );

  await check(
    `rm ${backups}/*; systemctl start ${service}; ${write(disk, 5)}; systemctl kill -s KILL ${unit}
    await '[ "$(${show(unit, 'NRestarts', 'SubState')})" = "1\nrunning" ]'
    systemctl start ${service}; ${kinds}; ${isBackedUp}`,
    ['-full.qcow2', '-full.qcow2'],
  );
});
