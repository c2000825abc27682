import { put } from '../../support/containers.js';
import { noise } from '../../support/data.js';
import { scratch } from '../../support/scratch.js';
import { luks1, luks2 } from '../../volumes/luks-images.js';

export async function luks() {
  const at = scratch();
  const key = put(at('key'), Buffer.from('secret'));
  const seed = async (name, make) => ({
    name,
    share: 8,
    target: 'luks',
    top: 'disk',
    files: { disk: await make(at(name), noise(8192), key) },
  });
  return [await seed('LUKS1', luks1), await seed('LUKS2', luks2)];
}
