// Has the real kernel make volumes and read them, in a User-mode Linux guest that sees the host's programs.
import fs from 'node:fs';
import { join } from 'node:path';
import { noise } from '../../support/data.js';
import { attempt } from '../../support/run.js';

const LVM_CONFIG = `devices { obtain_device_list_from_udev = 0 filter = ["a|loop|", "a|/md|", "r|.*|"] hints = "none" }
activation { udev_sync = 0 udev_rules = 0 monitoring = 0 reserved_memory = 0 reserved_stack = 0 use_mlockall = 1 }
global { thin_check_executable = "" cache_check_executable = "" notify_dbus = 0 }
allocation { wipe_signatures_when_zeroing_new_lvs = 0 }
backup { backup = 0 archive = 0 }
`;

/** What a recipe may call. Its disks are $1, $2 and so on. */
const TOOLS = `
fill() { dd if=/srv/noise of=$1 bs=1M iflag=skip_bytes,count_bytes skip=$2 count=$(blockdev --getsize64 $1) conv=fsync status=none; }
poke() { dd if=/srv/noise of=$1 bs=1M iflag=skip_bytes,count_bytes oflag=seek_bytes skip=$(($2 + $3)) seek=$2 count=$3 conv=fsync status=none; }
keep() { dd if=$1 of=$2.kernel bs=1M iflag=direct status=none; }
create() { mdadm --create /dev/md0 --run --quiet --force --homehost=host "$@"; }
keep_lvs() { for lv; do keep /dev/vg/$lv $lv; done; }
synced() { for lv; do until lvs -o sync_percent vg/$lv | grep -q 100.00; do sleep 0.2; done; done; }
`;

const init = (folder, modules, names) => `#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin MDADM_NO_UDEV=1 MDADM_NO_SYSTEMCTL=1 LVM_SYSTEM_DIR=/srv DM_DISABLE_UDEV=1
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs run /run
mount -t hostfs -o ${folder} test /srv
mkdir /run/lib /run/lock; ln -s /usr/lib/uml/modules /run/lib/modules
modprobe -d /run -a loop ${modules}
for name in ${names.join(' ')}; do
  cd /srv/$name
  sh -ex recipe $(for disk in disk?; do losetup -f --show $disk; done) >log 2>&1 && cp recipe made
  [ ! -e /dev/md0 ] || mdadm --stop --quiet /dev/md?
  [ ! -e /dev/vg ] || dmsetup remove_all
  rm -rf /dev/vg; losetup -D
done
sync; busybox poweroff -f
`;

/**
 * Runs each recipe in a subfolder of its name, on disks of its sizes, and leaves them there with what it has kept.
 * What an earlier run has made from the same recipe stays.
 */
export async function makeInGuest(folder, modules, recipes, boots = 4) {
  const textOf = ({ script, sizes }) => `# ${sizes}${TOOLS}${script}\n`;
  const isMade = (recipe) => {
    const path = join(folder, recipe.name, 'made');
    return fs.existsSync(path) && fs.readFileSync(path, 'utf8') === textOf(recipe);
  };
  const due = recipes.filter((recipe) => !isMade(recipe));
  if (due.length === 0) return;
  for (const recipe of due) {
    const own = join(folder, recipe.name);
    fs.rmSync(own, { recursive: true, force: true });
    fs.mkdirSync(own, { recursive: true });
    fs.writeFileSync(join(own, 'recipe'), textOf(recipe));
    recipe.sizes.forEach((size, index) => {
      fs.writeFileSync(join(own, `disk${index + 1}`), '');
      fs.truncateSync(join(own, `disk${index + 1}`), size);
    });
  }
  const names = due.map(({ name }) => name);
  fs.writeFileSync(join(folder, 'noise'), noise(40 * 2 ** 20));
  fs.writeFileSync(join(folder, 'lvm.conf'), LVM_CONFIG);
  fs.writeFileSync(join(folder, 'init'), init(folder, modules, names), { mode: 0o755 });
  const kernel = `mem=400M root=/dev/root rootfstype=hostfs ro con=null con0=null,fd:1 uml_dir=${folder} init=${folder}/init`;
  // The guest signals its whole process group as it ends.
  const { stdout } = await attempt('setsid', ['-w', 'timeout', '1500', 'linux.uml', ...kernel.split(' ')]);
  fs.writeFileSync(join(folder, 'console'), stdout);
  // On a busy host the guest's kernel panics now and then, before any of our code has run.
  if (boots > 1 && stdout.includes('Kernel panic')) await makeInGuest(folder, modules, recipes, boots - 1);
}
