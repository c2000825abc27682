// Drives whichever VBoxManage is on the PATH. Each test gets settings and a VBoxSVC of its own, so the
// machines of whoever runs the tests are out of reach. No machine has a network adapter.
import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, onTestFinished } from 'vitest';
import { isRunning } from '../service/harness.js';
import { attempt, run, until } from '../support/run.js';

const PATIENCE_MS = 60_000;

/** Debian has no package of VirtualBox, so unlike other programs it may be missing. */
export function skipWithoutVirtualBox() {
  if (!spawnSync('VBoxManage', ['--version']).error) return;
  const reason = 'VBoxManage is not on the PATH. Install VirtualBox 7 to run these tests.';
  process.stderr.write(`Skipped: ${reason}\n`);
  beforeEach(({ skip }) => skip(reason));
}

const textOf = (path) => (existsSync(path) ? readFileSync(path, 'utf8') : '');
const processOf = (log) => Number(/Process ID: (\d+)/.exec(textOf(log))?.[1]);
const ended = (log) => until(() => !isRunning(processOf(log)), `the end of ${log}`, PATIENCE_MS);

/** `prefix` is a command that runs each VBoxManage, such as one that changes the user. */
export async function virtualBox(home, prefix = []) {
  // Without an id of its own, VBoxManage would talk to the VBoxSVC that the user already has running.
  const env = { VBOX_USER_HOME: home, VBOX_IPC_SOCKETID: `vdmount-${randomUUID()}` };
  const [program, ...before] = [...prefix, 'VBoxManage'];
  const manage = (...args) => run(program, [...before, ...args], { env });
  const tryManage = (...args) => attempt(program, [...before, ...args], { env });
  const running = async () =>
    [...(await manage('list', 'runningvms')).matchAll(/^"(.*)"/gm)].map(([, name]) => machine(name));

  function machine(name) {
    const serial = join(home, `${name}.serial`);
    async function unlocked() {
      const { code, stdout } = await tryManage('showvminfo', name, '--machinereadable');
      return code === 0 && !/^SessionName=/m.test(stdout);
    }
    const self = {
      /** Makes the guest's output readable, and its boot quick. */
      observe: () =>
        manage(
          ...['modifyvm', name, '--uart1', '0x3f8', 4, '--uartmode1', 'file', serial],
          ...['--bioslogodisplaytime', 0, '--bioslogofadein', 'off', '--bioslogofadeout', 'off'],
          ...['--biosbootmenu', 'disabled'],
        ),
      start() {
        rmSync(serial, { force: true });
        return manage('startvm', name);
      },
      prints: (text) => until(() => textOf(serial).includes(text), `${name} to print ${text}`, PATIENCE_MS),
      /** Waits until the machine is off and has closed its disks. Returns what the guest printed. */
      async stopped() {
        await ended(join(home, 'machines', name, 'Logs/VBox.log'));
        await until(unlocked, `${name} to be unlocked`);
        return textOf(serial);
      },
      control: (...args) => manage('controlvm', name, ...args),
      snapshot: (...args) => manage('snapshot', name, ...args),
      boot: () => self.start().then(self.stopped),
    };
    return self;
  }

  /** A machine with `disk` as its only drive. `attach` are more options for storageattach. */
  async function create(name, disk, { bus = 'ide', cache = 'on', attach = [] } = {}) {
    await manage('createvm', '--name', name, '--register');
    await manage('modifyvm', name, '--memory', 32, '--nic1', 'none', '--boot1', 'disk');
    await machine(name).observe();
    const ports = bus === 'sata' ? ['--portcount', 1] : [];
    await manage('storagectl', name, '--name', bus, '--add', bus, '--hostiocache', cache, ...ports);
    const place = ['--storagectl', bus, '--port', 0, '--device', 0];
    if (attach.includes('multiattach')) {
      // VirtualBox gives that type only to a disk that a machine has had before.
      for (const medium of [disk, 'none'])
        await manage('storageattach', name, ...place, '--type', 'hdd', '--medium', medium);
    }
    await manage('storageattach', name, ...place, '--type', 'hdd', '--medium', disk, ...attach);
    return machine(name);
  }

  /** VBoxSVC would end by itself, but only after some seconds. The next command starts it again. */
  async function stopService() {
    const log = join(home, 'VBoxSVC.log');
    if (isRunning(processOf(log))) process.kill(processOf(log), 'SIGTERM');
    await ended(log);
  }

  onTestFinished(async () => {
    for (const left of await running()) await left.control('poweroff').then(left.stopped);
    await stopService();
    rmSync(`/tmp/.vbox-${env.VBOX_IPC_SOCKETID}-ipc`, { recursive: true, force: true });
  });
  await manage('setproperty', 'machinefolder', join(home, 'machines'));
  await manage('setproperty', 'defaultfrontend', 'headless');
  // Where there is no hardware virtualisation, these guests are small enough for the interpreter.
  await manage('setextradata', 'global', 'VBoxInternal/HM/FallbackToIEM', 1);
  return { env, manage, tryManage, machine, create, running, stopService };
}
