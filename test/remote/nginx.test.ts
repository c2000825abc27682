import { writeFileSync } from 'node:fs';
import { test } from 'vitest';
import { expectImage, noise } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { scratch } from '../support/scratch.js';

test('reads over HTTP, and over TLS with a private authority and a password', async () => {
  const at = scratch();
  const bytes = noise(3_000_001);
  writeFileSync(at('disk.raw'), bytes);
  await expectImage((await nginx(at())).url('disk.raw'), bytes);
  const { url, caFile } = await nginx(at(), { tls: true, auth: 'ann:s3cret' });
  writeFileSync(at('auth'), 'ann:s3cret\n');
  await expectImage(url('disk.raw'), bytes, { caFile, authFile: at('auth') });
});
