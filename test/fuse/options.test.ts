import { afterEach, expect, test, vi } from 'vitest';
import { isMisuse } from '../../src/base/error.js';
import { checkMountable } from '../../src/serve/fuse/index.js';
import { libfuseOptions, parseOptions } from '../../src/serve/fuse/options.js';
import { splitMountOptions } from '../../src/options/values.js';

afterEach(() => void vi.unstubAllEnvs());

test.each([
  [['allow_others'], 'unknown mount option "allow_others"'],
  [['modules=subdir'], 'unknown mount option "modules"'],
  [['uid'], '-o uid needs a value'],
  [['uid=alice'], '-o uid=alice is not a numeric ID'],
  [['gid=4294967295'], '-o gid=4294967295 is not a numeric ID'],
  [['umask=8'], '-o umask=8 is not an octal mask such as 027'],
  [['allow_root', 'no_allow_other'], '-o allow_root and -o no_allow_other contradict each other'],
])('%j is misuse', async (mountOptions, message) => {
  const error = await checkMountable({ mountpoint: '/', mountOptions }).catch((error) => error);
  expect([isMisuse(error), error.message]).toEqual([true, message]);
});

test('the later of two opposites wins, and stray spaces do not matter', () => {
  expect(parseOptions(['ro', ' rw ', '']).readOnly).toBe(false);
  expect(parseOptions(['ro', 'rw', 'ro']).readOnly).toBe(true);
  expect(parseOptions(['exec', 'noexec', 'exec']).kernel).toEqual(['noexec', 'exec']);
});

test('uid= wins over sudo', () => {
  vi.stubEnv('SUDO_UID', '1234');
  vi.stubEnv('SUDO_GID', '56');
  expect(parseOptions(['uid=0']).owner).toEqual({ uid: 0, gid: 56, umask: 0o077 });
});

test("SELinux's contexts are passed on, in quotes if they hold a comma", () => {
  const given = splitMountOptions('fscontext=u:r:t:s0,ro,context="u:r:t:s0:c1,c2"');
  expect(libfuseOptions(parseOptions(given), [], 1000)).toContain(
    ',fscontext=u:r:t:s0,context="u:r:t:s0:c1\\,c2",',
  );
  expect(() => parseOptions(['context=a",suid'])).toThrow('is not an SELinux context');
});
