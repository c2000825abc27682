// Every format and wrapper that vdmount reads itself. Only the probes load at start; a reader loads when it is needed.
import { AFD, probeAff } from './aff/probe.js';
import { probeAff4 } from './aff4/probe.js';
import { probeDiskCopy } from './diskcopy/probe.js';
import { probeMacBinary } from '../wrappers/macbinary/probe.js';
import {
  probeBrotli,
  probeBzip2,
  probeGzip,
  probeLz4,
  probeLzip,
  probeLzma,
  probeXz,
  probeZstd,
  type Compressor,
} from '../wrappers/compressed/probe.js';
import { probeCue, probeNero } from './cue/probe.js';
import { probeDmg } from './dmg/probe.js';
import { probeEncrcdsa } from '../wrappers/encrcdsa/probe.js';
import { probeEwf } from './ewf/probe.js';
import type { FolderKind, Format } from './format.js';
import { startsWith, type Probe } from '../disk/sample.js';
import { probeOva } from '../wrappers/ova/probe.js';
import { HDD, probeParallels } from './parallels/probe.js';
import { probeQcow2 } from './qcow2/probe.js';
import { probe7z } from '../wrappers/7z/probe.js';
import { probeTar } from '../wrappers/tar/probe.js';
import { BUNDLE, probeSparseBundle } from './sparsebundle/probe.js';
import { probeSparseImage } from './sparseimage/probe.js';
import { probeVdi } from './vdi/probe.js';
import { probeVhd } from './vhd/probe.js';
import { probeVhdx } from './vhdx/probe.js';
import { probeVmdk } from './vmdk/probe.js';
import type { Wrapper } from '../wrappers/wrapper.js';
import type { FormatWriter } from './writer.js';
import { probeZip } from '../wrappers/zip/probe.js';

export interface FormatEntry {
  name: string;
  /** QEMU's driver for it, if it has one. */
  qemu?: string;
  /** Set if that driver cannot write. */
  readOnly?: true;
  /** Other names that `--in` takes. */
  aliases?: string[];
  probe: Probe;
  /** Set if an image may be a folder. The folder then stands for one of its files, which is probed as usual. */
  folder?: FolderKind;
  /** Set if an image may hold several disks, among which --disk chooses. */
  severalDisks?: true;
  /** Set if the names of an image's other files follow from its own. The policy is stricter with those that it chooses. */
  derivesNames?: true;
  load(): Promise<Format>;
  /** Set if `create` and `convert` can make one. */
  write?(): Promise<FormatWriter>;
}

export interface WrapperEntry {
  name: string;
  probe: Probe;
  load(): Promise<Wrapper>;
}

/** In the order of probing. Raw takes what is left. */
export const FORMATS: FormatEntry[] = [
  {
    name: 'qcow2',
    qemu: 'qcow2',
    probe: probeQcow2,
    load: () => import('./qcow2/index.js'),
    write: () => import('./qcow2/create/sequential.js'),
  },
  {
    name: 'ewf',
    probe: probeEwf,
    derivesNames: true,
    load: () => import('./ewf/index.js'),
    write: () => import('./ewf/write/index.js'),
  },
  { name: 'aff', probe: probeAff, derivesNames: true, folder: AFD, load: () => import('./aff/index.js') },
  {
    name: 'aff4',
    probe: probeAff4,
    derivesNames: true,
    severalDisks: true,
    load: () => import('./aff4/index.js'),
  },
  {
    name: 'vdi',
    qemu: 'vdi',
    probe: probeVdi,
    load: () => import('./vdi/index.js'),
    write: () => import('./vdi/write.js'),
  },
  {
    name: 'vmdk',
    qemu: 'vmdk',
    probe: probeVmdk,
    load: () => import('./vmdk/index.js'),
    write: () => import('./vmdk/write.js'),
  },
  {
    name: 'vhdx',
    qemu: 'vhdx',
    probe: probeVhdx,
    load: () => import('./vhdx/index.js'),
    write: () => import('./vhdx/write.js'),
  },
  {
    name: 'vhd',
    qemu: 'vpc',
    aliases: ['vpc'],
    probe: probeVhd,
    load: () => import('./vhd/index.js'),
    write: () => import('./vhd/write.js'),
  },
  { name: 'nrg', probe: probeNero, severalDisks: true, load: () => import('./cue/nero.js') },
  { name: 'cue', probe: probeCue, severalDisks: true, load: () => import('./cue/index.js') },
  {
    name: 'parallels',
    qemu: 'parallels',
    probe: probeParallels,
    folder: HDD,
    load: () => import('./parallels/index.js'),
  },
  // One .hds file that stands for its whole disk is told by the descriptor beside it.
  { name: 'parallels-disk', probe: () => false, load: () => import('./parallels/by-image.js') },
  { name: 'sparseimage', probe: probeSparseImage, load: () => import('./sparseimage/index.js') },
  {
    name: 'sparsebundle',
    probe: probeSparseBundle,
    derivesNames: true,
    folder: BUNDLE,
    load: () => import('./sparsebundle/index.js'),
  },
  {
    name: 'dmg',
    qemu: 'dmg',
    readOnly: true,
    probe: probeDmg,
    derivesNames: true,
    load: () => import('./dmg/index.js'),
  },
  {
    name: 'android-sparse',
    probe: startsWith('\x3a\xff\x26\xed\x01\0'),
    load: () => import('./android/index.js'),
  },
  { name: '2mg', probe: startsWith('2IMG'), load: () => import('./2mg/index.js') },
  { name: 'dc42', probe: probeDiskCopy, load: () => import('./diskcopy/index.js') },
  {
    name: 'raw',
    qemu: 'raw',
    aliases: ['file'],
    probe: () => true,
    load: () => import('./raw/index.js'),
    write: () => import('./raw/write.js'),
  },
];

const stream = (name: Compressor, probe: Probe): WrapperEntry => ({
  name,
  probe,
  load: async () => (await import('../wrappers/compressed/stream.js')).wrapperFor(name),
});

/** In the order of probing, which comes after that of the formats: a DMG can start like a bzip2 file. */
export const WRAPPERS: WrapperEntry[] = [
  // The parts of a set have no signature. They are told by their names and neighbours, before anything else.
  { name: 'split', probe: () => false, load: () => import('../wrappers/split/index.js') },
  { name: 'encrcdsa', probe: probeEncrcdsa, load: () => import('../wrappers/encrcdsa/index.js') },
  { name: 'xz', probe: probeXz, load: () => import('../wrappers/compressed/xz.js') },
  { name: 'zstd', probe: probeZstd, load: () => import('../wrappers/compressed/zstd.js') },
  { name: 'gzip', probe: probeGzip, load: () => import('../wrappers/compressed/gzip.js') },
  stream('bzip2', probeBzip2),
  stream('lzip', probeLzip),
  stream('lz4', probeLz4),
  { name: 'ova', probe: probeOva, load: () => import('../wrappers/ova/index.js') },
  { name: 'tar', probe: probeTar, load: () => import('../wrappers/tar/index.js') },
  { name: 'zip', probe: probeZip, load: () => import('../wrappers/zip/index.js') },
  { name: '7z', probe: probe7z, load: () => import('../wrappers/7z/index.js') },
  // These have the weakest signs.
  { name: 'macbinary', probe: probeMacBinary, load: () => import('../wrappers/macbinary/index.js') },
  stream('lzma', probeLzma),
  stream('brotli', probeBrotli),
];

export function wrapperNamed(name: string): WrapperEntry | undefined {
  return WRAPPERS.find((wrapper) => wrapper.name === name);
}

export function formatNamed(name: string): FormatEntry | undefined {
  return FORMATS.find((format) => format.name === name || format.aliases?.includes(name));
}
