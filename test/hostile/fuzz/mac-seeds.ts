// The formats of Apple and Parallels.
import { dmg, dmgFiles, sparseBundle, sparseImage } from '../../support/apple.js';
import { noise, random } from '../../support/data.js';
import { expanding, parallelsDisk } from '../../support/parallels.js';

const DISK = Buffer.concat([Buffer.alloc(16_384, 'aaaaaaab'), Buffer.alloc(16_384), noise(8192)]);

const image = (name, share, files) => ({ name, share, target: 'image', files, top: Object.keys(files)[0] });

export async function mac() {
  const options = { chunk: 8192, codecs: ['zlib', 'adc', 'raw'] };
  const [first, second] = dmgFiles(DISK, { ...options, fork: true, segments: 2 });
  return [
    image('DMG', 5, { disk: dmg(DISK, options) }),
    image('DMG with a resource fork', 10, { disk: dmg(DISK, { ...options, fork: true }) }),
    image('segmented DMG', 3, { 'disk.dmg': first, 'disk.002.dmgpart': second }),
    image('sparse image', 5, { disk: sparseImage(DISK, 4096) }),
    image('sparse bundle', 3, sparseBundle(DISK, 8192)),
    image('Parallels image', 5, { disk: expanding(DISK, 4096, (index) => index % 3 > 0) }),
    image('Parallels disk', 5, parallelsDisk(random(1), [20_480, 20_480], 2, { plain: true }).files),
  ];
}
