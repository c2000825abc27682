// What the packages that vdmount needs are called on the system that it runs on.
import { existsSync, readFileSync } from 'node:fs';

/** `libraries` are those that the shim loads, and `buildTools` what compiles it. */
export type Packages = Record<'fusermount' | 'libraries' | 'buildTools' | 'qemu', string>;

const DEBIAN: Packages = {
  fusermount: 'fuse3',
  libraries: 'libfuse3-3 libbz2-1.0 libdeflate0 liblzma5 libzstd1 zlib1g',
  buildTools: 'gcc pkg-config libfuse3-dev libbz2-dev libdeflate-dev liblzma-dev libzstd-dev zlib1g-dev',
  qemu: 'qemu-utils qemu-block-extra',
};

/** By the `ID` or `ID_LIKE` of os-release(5). */
const FAMILIES: Record<string, Packages> = {
  debian: DEBIAN,
  ubuntu: DEBIAN,
  fedora: {
    fusermount: 'fuse3',
    libraries: 'fuse3-libs bzip2-libs libdeflate xz-libs libzstd zlib',
    buildTools:
      'gcc pkgconf-pkg-config fuse3-devel bzip2-devel libdeflate-devel xz-devel libzstd-devel zlib-devel',
    qemu: 'qemu-img',
  },
  suse: {
    fusermount: 'fuse3',
    libraries: 'fuse3 libbz2-1 libdeflate0 liblzma5 libzstd1 libz1',
    buildTools: 'gcc pkg-config fuse3-devel libbz2-devel libdeflate-devel xz-devel libzstd-devel zlib-devel',
    qemu: 'qemu-tools',
  },
  arch: {
    fusermount: 'fuse3',
    libraries: 'fuse3 bzip2 libdeflate xz zstd zlib',
    buildTools: 'gcc pkgconf fuse3 bzip2 libdeflate xz zstd zlib',
    qemu: 'qemu-img',
  },
  alpine: {
    fusermount: 'fuse3',
    libraries: 'fuse3-libs libbz2 libdeflate xz-libs zstd-libs zlib',
    buildTools: 'build-base pkgconf fuse3-dev bzip2-dev libdeflate-dev xz-dev zstd-dev zlib-dev',
    qemu: 'qemu-img',
  },
};

/** For any other system, the projects' own names. */
const UPSTREAM: Packages = {
  fusermount: 'fuse3',
  libraries: 'fuse3 bzip2 libdeflate xz zstd zlib',
  buildTools: 'gcc pkg-config fuse3 bzip2 libdeflate xz zstd zlib',
  qemu: 'qemu',
};

/** The first releases in which libfuse 3's package is libfuse3-4. Debian's testing has no number. */
const LIBFUSE_RENAMED: Record<string, number> = { debian: 13, ubuntu: 25.1 };

function readOsRelease(): string {
  const path = ['/etc/os-release', '/usr/lib/os-release'].find((each) => existsSync(each));
  return path ? readFileSync(path, 'utf8') : '';
}

export function packagesFor(osRelease = readOsRelease()): Packages {
  const field = (name: string): string =>
    new RegExp(`^${name}=["']?([^"'\\n]*)`, 'm').exec(osRelease)?.[1] ?? '';
  const family = `${field('ID')} ${field('ID_LIKE')}`.split(' ').find((id) => Object.hasOwn(FAMILIES, id));
  if (!family) return UPSTREAM;
  const packages = FAMILIES[family]!;
  const renamedIn = LIBFUSE_RENAMED[field('ID') === 'kali' ? 'debian' : field('ID')];
  if (!renamedIn || parseFloat(field('VERSION_ID')) < renamedIn) return packages;
  return { ...packages, libraries: packages.libraries.replace('libfuse3-3', 'libfuse3-4') };
}

export function installAdvice(what: keyof Packages): string {
  const names = packagesFor()[what];
  return `install the package${names.includes(' ') ? 's' : ''} ${names}`;
}
