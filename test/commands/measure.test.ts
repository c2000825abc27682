import { test } from 'vitest';
import { scratch } from '../support/scratch.js';
import { expectRefusal, expectSameJson, makeKinds } from './kinds.js';

test("the figures are qemu-img's", async () => {
  const at = scratch();
  await makeKinds(at);
  const lines = [
    '--size 1000',
    '-O qcow2 --size 0',
    '-O qcow2 --size 8T',
    '-O qcow2 --size 10G -o cluster_size=512,refcount_bits=64',
    '-O qcow2 --size 1.5T -o extended_l2=on,cluster_size=16k,refcount_bits=1,preallocation=metadata',
    '-O qcow2 --size 1G -o preallocation=full',
    '-O raw chain.qcow2',
    '-O qcow2 chain.qcow2',
    '-O qcow2 -o cluster_size=2M chain.qcow2',
    '-O qcow2 -o backing_file=old.qcow2,backing_fmt=qcow2 chain.qcow2',
    '-O qcow2 -o cluster_size=512 history.qcow2',
    '-O qcow2 -o compat=0.10 history.qcow2',
    '-O qcow2 -l snapshot.name=2 history.qcow2',
    ...['below/sparse.raw', 'old.qcow2', 'metadata.qcow2', 'static.vdi', 'delta.vmdk'].map(
      (name) => `-O qcow2 ${name}`,
    ),
  ];
  for (const line of lines) await expectSameJson(at, 'measure', ...line.split(' '));
  await expectRefusal(at, ['measure', '--size', '1M', 'chain.qcow2'], /either an image or --size/, 2);
  await expectRefusal(at, ['measure', '-O', 'ewf', 'chain.qcow2'], /compresses/, 2);
});
