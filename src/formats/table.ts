// Every format that vdmount reads itself. Only the probes load at start; a reader loads when it is needed.
import { probeAff } from './aff/probe.js';
import { probeEwf } from './ewf/probe.js';
import type { Format, Sample } from './format.js';
import { probeOva } from './ova/probe.js';
import { probeQcow2 } from './qcow2/probe.js';
import { probeSplit } from './split/probe.js';
import { probeVdi } from './vdi/probe.js';
import { probeVhd } from './vhd/probe.js';
import { probeVhdx } from './vhdx/probe.js';
import { probeVmdk } from './vmdk/probe.js';
import type { CreateWriter } from './writer.js';

export interface FormatEntry {
  name: string;
  /** QEMU's driver for it, if it has one. */
  qemu?: string;
  /** Other names that `--in` takes. */
  aliases?: string[];
  probe(sample: Sample): boolean;
  load(): Promise<Format>;
  /** Set if `create` and `convert` can make one. */
  write?(): Promise<{ createWriter: CreateWriter }>;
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
  { name: 'ewf', probe: probeEwf, load: () => import('./ewf/index.js') },
  { name: 'aff', probe: probeAff, load: () => import('./aff/index.js') },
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
  { name: 'vhdx', qemu: 'vhdx', probe: probeVhdx, load: () => import('./vhdx/index.js') },
  {
    name: 'vhd',
    qemu: 'vpc',
    aliases: ['vpc'],
    probe: probeVhd,
    load: () => import('./vhd/index.js'),
    write: () => import('./vhd/write.js'),
  },
  { name: 'ova', probe: probeOva, load: () => import('./ova/index.js') },
  { name: 'split', probe: probeSplit, load: () => import('./split/index.js') },
  {
    name: 'raw',
    qemu: 'raw',
    aliases: ['file'],
    probe: () => true,
    load: () => import('./raw/index.js'),
    write: () => import('./raw/write.js'),
  },
];

export function formatNamed(name: string): FormatEntry | undefined {
  return FORMATS.find((format) => format.name === name || format.aliases?.includes(name));
}
