// The volumes and the encryption of Windows and macOS.
import { noise } from '../../support/data.js';
import { coreStorage, encrcdsa, LOG_OFFSETS } from '../../volumes/apple-images.js';
import { BEK, bitLocker } from '../../volumes/bitlocker-images.js';
import { BLOCK, ShadowedVolume } from '../../volumes/vss-images.js';

const volume = (name, system, disk, more = {}) => ({
  name,
  share: 1,
  target: 'volumeOfOneDisk',
  system,
  files: { disk },
  ...more,
});

function shadowed() {
  const disk = new ShadowedVolume(Buffer.alloc(24 * BLOCK), 6 * BLOCK);
  for (const time of ['2020-01-01', '2020-01-02']) {
    disk.snapshot(time, [5]);
    disk.patch(3, 0xf0, noise(BLOCK));
    disk.move(1, 2, noise(BLOCK));
    disk.write(2, noise(BLOCK));
  }
  return disk.finish();
}

export async function desktopVolumes() {
  const layouts = {
    'half encrypted': { upTo: 400 * 1024, method: 'cbc-128' },
    'with used space only': { chunks: (index) => index % 2 > 0, protectors: ['bek', 'clear'] },
    'of Vista': { vista: true, method: 'elephant-128' },
  };
  const logOf = (name, passwords, options, more = {}) => {
    const { image, log, logKey } = coreStorage(noise(32_768), passwords, options);
    return {
      name,
      share: 1,
      target: 'coreStorageLog',
      system: 'corestorage',
      image,
      logKey,
      logAt: LOG_OFFSETS[0],
      files: { log },
      ...more,
    };
  };
  return [
    ...Object.entries(layouts).map(([name, options]) =>
      volume(`BitLocker ${name}`, 'bitlocker', bitLocker(Buffer.alloc(512 * 1024, 'text'), options).image, {
        key: BEK,
      }),
    ),
    volume('shadow copies', 'vss', shadowed(), { share: 2 }),
    volume('Core Storage', 'corestorage', coreStorage(noise(32_768), []).image),
    logOf("Core Storage's log", [], { packed: true }),
    logOf("FileVault's log", ['secret'], {}, { refused: true }),
    ...[1, 2].map((version) => ({
      name: `encrypted DMG of version ${version}`,
      share: 1,
      target: 'encryptedApple',
      files: { disk: encrcdsa(noise(16_384), ['secret'], { version, iterations: 10 }) },
    })),
  ];
}
