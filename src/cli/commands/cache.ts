import { Argument, Command } from 'commander';
import { explain, misuse } from '../../base/error.js';
import { jsonOf, printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import {
  dropImage,
  listCache,
  pinImage,
  unpinImage,
  type CachedImage,
  type CacheFolders,
} from '../../commands/cache.js';
import { createLog } from '../../daemon/logging/log.js';
import { CACHE_OPTIONS } from '../../options/cache.js';
import { UNPACK_OPTIONS } from '../../options/unpack.js';
import { addFlags } from '../options/flags.js';
import { addOutputFlags, type OutputFlags } from '../options/output.js';

const CHANGES = { pin: pinImage, unpin: unpinImage, drop: dropImage };
type Action = 'list' | keyof typeof CHANGES;

const FOLDERS = {
  remoteCache: {
    ...CACHE_OPTIONS.remoteCache,
    help: 'the folder of fetched blocks (default: ~/.cache/vdmount)',
  },
  unpackCache: {
    ...UNPACK_OPTIONS.unpackCache,
    help: 'the folder of unpacked files (default: ~/.cache/vdmount)',
  },
};

function heldText({ complete, cached, size }: CachedImage): string {
  if (size === undefined) return complete ? 'all' : 'unfinished';
  return `${complete ? 100 : Math.min(99, Math.floor((100 * cached!) / (size || 1)))}% of ${formatSize(size)}`;
}

function tableOf(images: CachedImage[]): string {
  if (images.length === 0) return 'Nothing is cached here.\n';
  const rows = [
    ['CACHE', 'ROOM', 'HOLDS', 'LAST USED', 'STATE', 'NAME'],
    ...images.map((image) => [
      image.cache,
      formatSize(image.room),
      heldText(image),
      image.lastUsed?.replace(/\.\d+/, '') ?? '-',
      [image.pinned && 'pinned', image.inUse && 'in use'].filter(Boolean).join(', ') || '-',
      printable(image.name),
    ]),
  ];
  const widths = rows[0]!.map((_, column) => Math.max(...rows.map((row) => row[column]!.length)));
  const padded = (cell: string, column: number): string => cell.padEnd(widths[column]!);
  return rows.map((row) => `${[...row.slice(0, -1).map(padded), row.at(-1)].join('  ')}\n`).join('');
}

function outcomeOf(action: keyof typeof CHANGES, image: CachedImage): string {
  const what = `${printable(image.name)} ${action === 'drop' ? 'from' : 'in'} the ${image.cache} cache`;
  if (action === 'drop') return `Dropped ${what}, which frees ${formatSize(image.room)}.\n`;
  if (action === 'unpin') return `Unpinned ${what}.\n`;
  const isPartial = image.cache === 'remote' && !image.complete;
  return `Pinned ${what}${isPartial ? `, which holds ${heldText(image)}; "vdmount fetch" gets the rest` : ''}.\n`;
}

async function run(action: Action, names: string[], flags: CacheFolders & OutputFlags): Promise<void> {
  const print = (images: CachedImage[], text: string): void =>
    void process.stdout.write(flags.output === 'json' ? `${jsonOf(images, 2)}\n` : text);
  if (action === 'list') {
    const images = await listCache(flags, names);
    return print(images, tableOf(images));
  }
  if (names.length === 0) throw misuse(`name the images to ${action}, as "vdmount cache" lists them`);
  const changed: CachedImage[] = [];
  for (const name of names) {
    try {
      const images = await CHANGES[action](flags, name);
      changed.push(...images.map((image) => ({ ...image, pinned: action === 'pin' })));
    } catch (error) {
      createLog().error({}, explain(error).message);
      process.exitCode = 1;
    }
  }
  print(changed, changed.map((image) => outcomeOf(action, image)).join(''));
}

export function command(): Command {
  return addOutputFlags(addFlags(new Command('cache'), FOLDERS))
    .summary('list, pin and drop the images in the caches')
    .description(
      'List the images in the remote cache and the unpack cache, or pin, unpin or drop some. ' +
        'A pinned image is never evicted. One that is in use is not dropped.',
    )
    .addArgument(new Argument('[action]').choices(['list', ...Object.keys(CHANGES)]).default('list'))
    .argument('[image...]', 'a URL or a path, or a name from the list')
    .action(run);
}
