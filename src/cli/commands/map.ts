import { once } from 'node:events';
import { Option, type Command } from 'commander';
import { map, type DiskMap, type MapOptions } from '../../commands/inspect/map.js';
import { drawing, jsonLines, tableLines } from '../map-text.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';
import { parseSize } from '../options/size.js';

const BATCH_LENGTH = 32_768;

/** Waits for a slow reader, so that a long map does not pile up in memory. */
async function print(parts: AsyncIterable<string>, signal?: AbortSignal): Promise<void> {
  let batch = '';
  for await (const part of parts) {
    if ((batch += part).length < BATCH_LENGTH) continue;
    if (!process.stdout.write(batch)) await once(process.stdout, 'drain', { signal });
    batch = '';
  }
  process.stdout.write(batch);
}

function action(image: string, flags: ImageFlags & MapOptions & { draw?: boolean }): Promise<void> {
  const drawn = (disk: DiskMap): AsyncIterable<string> => drawing(disk, process.stdout.columns || 80);
  const render = flags.draw ? drawn : flags.output === 'json' ? jsonLines : tableLines;
  // The output shows the progress, and a bar would be drawn over it.
  return runJob('Mapping', { ...flags, quiet: true }, (options) =>
    map(image, options, (disk) => print(render(disk), options.signal)),
  );
}

export function command(): Command {
  return imageCommand('map', 'show which image of a chain holds which part of the disk', ['f', 'U', 'output'])
    .addOption(new Option('--draw', 'draw a bar for each image').conflicts('output'))
    .option('-s, --start-offset <offset>', 'where on the disk to start', parseSize)
    .option('-l, --max-length <length>', 'how much of the disk to show', parseSize)
    .argument('<image>')
    .action(action);
}
