// The flags that say what kind of image to make.
import { InvalidArgumentError, Option } from 'commander';
import { misuse } from '../../base/error.js';
import { PREALLOCATIONS, type Preallocation } from '../../formats/preallocate.js';
import type { SnapshotChoice } from '../../commands/input.js';
import { writableFormat, type TargetSettings } from '../../commands/convert/target.js';
import { checkTargetName } from '../../commands/convert/target-name.js';
import { askToReplace } from '../prompt.js';
import { choice, COMPAT, parseSettings, refuseOthers, SWITCH, type Settings } from './settings.js';
import { SECTOR } from '../../base/units.js';
import { parseSize } from './size.js';
import { sizeFrom } from '../../options/values.js';

export interface TargetFlags {
  o?: Settings;
  backing?: string;
  backingFormat?: string;
  force?: boolean;
}

const QCOW2_KEYS = [
  ...['compat', 'cluster_size', 'refcount_bits', 'preallocation', 'lazy_refcounts', 'extended_l2'],
  ...['compression_type', 'backing_file', 'backing_fmt', 'data_file', 'data_file_raw'],
];

export const SETTINGS_HELP = `
Settings for -o:
  qcow2  compat=0.10|1.1  cluster_size=SIZE  refcount_bits=N  lazy_refcounts=on|off
         extended_l2=on|off  compression_type=zlib|zstd  backing_file=FILE
         backing_fmt=FORMAT  preallocation=off|metadata|falloc|full
         data_file=FILE  data_file_raw=on|off
  raw    preallocation=off|falloc|full
  vdi    static=on|off
  vmdk   subformat=monolithicSparse|monolithicFlat|streamOptimized
         adapter_type=ide|buslogic|lsilogic|legacyESX  hwversion=N  toolsversion=N
         compat6=on|off  zeroed_grain=on|off
  vpc    subformat=dynamic|fixed
  vhdx   subformat=dynamic|fixed  block_size=SIZE  logical_sector_size=512|4096
  ewf    segment_size=SIZE  compression=fast|best  case_number=TEXT  evidence_number=TEXT
         description=TEXT  examiner=TEXT  notes=TEXT  model=TEXT  serial_number=TEXT`;

export function settingsOption(): Option {
  return new Option('-o <settings>', "the new image's settings, as key=value,...").argParser(parseSettings);
}

export function forceOption(): Option {
  return new Option('--force', 'replace a target that is not empty, without asking');
}

export function roundUpOption(): Option {
  return new Option(
    '--round-up <size>',
    'add zeros up to a multiple of this size; Azure demands 1M',
  ).argParser((text) => {
    const unit = parseSize(text);
    if (unit > 0 && unit % SECTOR === 0) return unit;
    throw new InvalidArgumentError('Expected whole sectors, such as 1M.');
  });
}

export function snapshotOption(): Option {
  return new Option(
    '-l, --load <snapshot>',
    'read an internal snapshot: ID, NAME, snapshot.id=ID or snapshot.name=NAME',
  ).argParser((text): SnapshotChoice => {
    if (!text.startsWith('snapshot.')) return { either: text };
    const settings = parseSettings(text);
    refuseOthers(settings, ['snapshot.id', 'snapshot.name']);
    return { id: settings['snapshot.id'], name: settings['snapshot.name'] };
  });
}

function sizeSetting(text: string | undefined): number | undefined {
  return text === undefined ? undefined : sizeFrom(text);
}

/** `size` is what `-o size=` says. */
export function targetSettings(name: string, flags: TargetFlags): TargetSettings & { size?: number } {
  const format = writableFormat(name).name;
  const { size, ...settings } = flags.o ?? {};
  // A hint to XFS on how to allocate, which changes no byte.
  delete settings.extent_size_hint;
  const common = { format, size: sizeSetting(size) };
  const { backing = settings.backing_file, backingFormat = settings.backing_fmt } = flags;
  if (backingFormat && !backing) throw misuse('a backing format needs a backing file');
  if (backing && format !== 'qcow2') throw misuse(`only a qcow2 can be made on a base, not ${format}`);
  if (format === 'raw') {
    refuseOthers(settings, ['preallocation']);
    const { off, falloc, full } = PREALLOCATIONS;
    return {
      ...common,
      preallocation: choice<Preallocation>(settings, 'preallocation', { off, falloc, full }),
    };
  }
  if (format !== 'qcow2') return { ...common, options: settings };
  refuseOthers(settings, QCOW2_KEYS);
  const raw = choice(settings, 'data_file_raw', SWITCH);
  if (raw && !settings.data_file) throw misuse('data_file_raw needs data_file');
  return {
    ...common,
    backing: backing ? { name: backing, format: backingFormat } : undefined,
    preallocation: choice<Preallocation>(settings, 'preallocation', PREALLOCATIONS),
    qcow2: {
      version: choice(settings, 'compat', COMPAT),
      clusterSize: sizeSetting(settings.cluster_size),
      refcountBits: settings.refcount_bits === undefined ? undefined : Number(settings.refcount_bits),
      lazyRefcounts: choice(settings, 'lazy_refcounts', SWITCH),
      dataFile: settings.data_file ? { name: settings.data_file, raw } : undefined,
      extendedL2: choice(settings, 'extended_l2', SWITCH),
      compression: choice(settings, 'compression_type', { zlib: 'zlib', zstd: 'zstd' } as const),
    },
  };
}

/** The settings for the file `target`. Its format is the one `given` with `flag`, or else the `usual` one. */
export function settingsFor(
  target: string,
  { given, flag, usual }: { given?: string; flag: string; usual: string },
  flags: TargetFlags,
): ReturnType<typeof targetSettings> {
  if (given === undefined) checkTargetName(target, usual, flag);
  return { ...targetSettings(given ?? usual, flags), force: flags.force, mayReplace: askToReplace };
}

/** `-o help` asks for the list of settings, as in qemu-img. */
export function helpOnSettings(args: string[]): string[] {
  return args.some((arg, index) => args[index - 1] === '-o' && /(^|[^,],)(help|\?)(,[^,]|$)/.test(arg))
    ? ['--help']
    : args;
}
