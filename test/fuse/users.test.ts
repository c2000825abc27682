import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { attempt } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { codeOf, DIST, serve, SERVER, TRANSPORTS } from './harness.js';

// fusermount wants its caller to have a name, and these three have one everywhere.
const [OWNER, OTHER, ROOT] = [65534, 1, 0];
const as = (id) => ['setpriv', `--reuid=${id}`, `--regid=${id}`, '--clear-groups'];
const files = [{ name: 'disk', bytes: Buffer.from('secret'), writable: true }];

/** What the user may do to the file: "rw", "r" or "". */
async function rights(mount, id) {
  const script = '(: <"$0") && printf r; dd of="$0" count=0 conv=notrunc,nocreat && printf w';
  return (await attempt('nsenter', ['-t', mount.pid, '-m', ...as(id), 'sh', '-c', script, mount.path()]))
    .stdout;
}

const everyonesRights = (mount) => Promise.all([OWNER, OTHER, ROOT].map((id) => rights(mount, id)));

/**
 * Mounts as an ordinary user in a mount namespace with its own device node and fuse.conf. The checkout
 * and Node are bound in, since they may lie in a private home. `change` is shell that runs there first.
 */
function serveAsUser(transport, { change = '', conf = '', ...options } = {}) {
  const at = scratch();
  for (const name of ['mnt', 'own']) fs.mkdirSync(at(name));
  fs.writeFileSync(at('fuse.conf'), conf);
  const script = `
    # Copies of other tests' mounts would keep those from ending.
    umount --all --lazy --no-canonicalize --types fuse.vdmount,fuse 2>/dev/null
    set -e
    cd "$AT"; chown ${OWNER} mnt disk
    mount -t tmpfs own own; cd own
    mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
    mount --bind ../fuse.conf /etc/fuse.conf
    mkdir dist node node_modules; cp "$SERVER" "$PROJECT/package.json" .
    mount --bind "$NODE_FOLDER" node; mount --bind "$PROJECT/dist" dist; mount --bind "$PROJECT/node_modules" node_modules
    ${change}
    exec ${as(OWNER).join(' ')} node/bin/node server.js "$0"`;
  const env = { AT: at(), NODE_FOLDER: join(process.execPath, '../..'), PROJECT: dirname(DIST), SERVER };
  const command = ['unshare', '--mount', 'sh', '-c', script];
  return serve(transport, { at, files, command, env, dist: join(at('own'), 'dist'), ...options });
}

describe.each(TRANSPORTS)('%s', (transport) => {
  const sudo = { SUDO_UID: `${OWNER}`, SUDO_GID: `${OWNER}` };
  test.each([
    [{}, [], ['', '', 'rw']],
    [sudo, [], ['rw', '', 'rw']],
    [sudo, ['no_allow_other'], ['', '', 'rw']],
    [sudo, ['allow_other'], ['rw', 'r', 'rw']],
    [{}, ['allow_other', `uid=${OWNER}`], ['rw', '', 'rw']],
    [{}, ['allow_other', `gid=${OTHER}`], ['', 'r', 'rw']],
    [{}, [`uid=${OWNER}`, `gid=${OTHER}`, 'umask=007'], ['rw', 'rw', 'rw']],
  ])('root with %j and %j gives owner, other and root %j', async (env, mountOptions, expected) => {
    expect(await everyonesRights(await serve(transport, { files, env, mountOptions }))).toEqual(expected);
  });

  test('an ordinary user mounts for themselves, and unmounts', async () => {
    const source = 'a, "b" \\ é';
    const mount = await serveAsUser(transport, { source });
    expect(await everyonesRights(mount)).toEqual(['rw', '', '']);
    expect(fs.readFileSync(`/proc/${mount.pid}/mounts`, 'utf8')).toContain(
      `a,\\040"b"\\040\\134\\040é ${mount.mountpoint} fuse.vdmount`,
    );
    await mount.unmount();
    await mount.finished();
  });

  test('an ordinary user lets root in but nobody else, and forces an unmount', async () => {
    const mount = await serveAsUser(transport, {
      conf: 'user_allow_other\n',
      mountOptions: ['allow_root', 'umask=022'],
    });
    expect(await everyonesRights(mount)).toEqual(['rw', '', 'rw']);
    const fd = fs.openSync(`/proc/${mount.pid}/root${mount.path()}`, 'r+');
    await expect(mount.unmount()).rejects.toMatchObject({ code: 'EBUSY' });
    await mount.unmount('force');
    expect(codeOf(() => fs.writeSync(fd, 'x'))).toBe('ENOTCONN');
    codeOf(() => fs.closeSync(fd));
    await mount.finished();
  });

  test.each([
    [{ mountOptions: ['allow_other'], conf: '#user_allow_other\n' }, /need the line "user_allow_other"/],
    [{ change: 'chmod 600 fuse' }, /cannot open the FUSE device \/dev\/fuse: permission denied/],
    [{ change: 'mount -t tmpfs empty /dev' }, /FUSE device \/dev\/fuse: no such file/],
    [{ change: 'mount --bind ../fuse.conf "$(command -v fusermount3)"' }, /fusermount3? was not found/],
    [{ change: 'chown 0 ../mnt' }, /you may not write to the folder/],
  ])('%j gets one clear error', async (options, message) => {
    await expect(serveAsUser(transport, options)).rejects.toMatchObject({
      name: 'VdmountError',
      message: expect.stringMatching(message),
    });
  });
});

test("the shim turns fusermount's own refusal into the error", async () => {
  await expect(serveAsUser('native-shim', { conf: 'mount_max = 0\n' })).rejects.toThrow(
    /too many FUSE filesystems/,
  );
});
