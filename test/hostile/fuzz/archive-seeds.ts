// Archives with a disk among other files.
import { readFileSync } from 'node:fs';
import { KiB } from '../../../src/base/units.js';
import { packed } from '../../archives/packing.js';
import { quickDisk } from '../../compression/packers.js';
import { noise } from '../../support/data.js';

const SCRIPT = `truncate -s 256k d.img; for n in 2 4 6 8 10 12; do dd if=d.img of=d.img bs=16k seek=$n count=1 conv=notrunc; done
  head -c 64k d.img > e.img; ln -s e.img link.img; ln e.img hard.img
  zip -y a.zip README e.img link.img; zip -0 -fz b.zip README e.img; zip -Z bzip2 c.zip e.img; zip -0 -s 64k v.zip e.img
  7zz a -mx1 -snl -mhc=off a.7z README e.img link.img; 7zz a -mx1 -mhc=off -m0=BCJ -m1=LZMA -ms=off b.7z README e.img
  7zz a -m0=Copy c.7z README e.img
  tar cf links.tar -H v7 README link.img e.img hard.img; tar cSf gnu.tar -H gnu d.img
  for version in 0.0 0.1 1.0; do tar cSf $version.tar -H pax --sparse-version=$version d.img; done`;

export async function archives() {
  const disk = Buffer.concat([quickDisk(15 * KiB), noise(KiB)]);
  const at = await packed({ README: 'Read me.\n', 'd.img': disk }, SCRIPT);
  const seed = (name, share, ...names) => ({
    ...{ name, share, top: names[0], target: 'image' },
    files: Object.fromEntries(names.map((file) => [file, readFileSync(at(file))])),
  });
  return [
    seed('zip', 8, 'a.zip'),
    seed('zip64', 6, 'b.zip'),
    seed('zip with bzip2', 2, 'c.zip'),
    seed('zip in volumes', 4, 'v.zip', 'v.z01'),
    seed('solid 7z', 10, 'a.7z'),
    seed('7z with filters', 8, 'b.7z'),
    seed('7z with an encoded header', 3, 'c.7z'),
    seed('v7 tar with links', 3, 'links.tar'),
    seed('GNU sparse tar', 5, 'gnu.tar'),
    ...['0.0', '0.1', '1.0'].map((version) => seed(`pax sparse tar ${version}`, 3, `${version}.tar`)),
  ];
}
