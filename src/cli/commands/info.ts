import type { Command } from 'commander';
import { printable } from '../../base/text.js';
import { createLog, logOf } from '../../daemon/logging/log.js';
import { info } from '../../commands/inspect/info/index.js';
import { infoJson, infoTree } from '../info-text.js';
import { imageCommand, runJob, say, sayJson, type ImageFlags } from '../options/image.js';

async function action(image: string, flags: ImageFlags & { backingChain?: boolean }): Promise<void> {
  const { backingChain } = flags;
  const json = flags.output === 'json';
  // All else that opening would warn of is either in the result, or about a parent that is not there.
  const stderr = createLog();
  const log = logOf((level, fields, message) => {
    if (fields.pass || fields.event === 'unpack' || fields.event === 'base-replaced')
      stderr[level](fields, message);
  });
  const chain = await runJob('Opening', flags, (options) =>
    info(image, { ...options, log, typedServersOnly: !backingChain, topOnly: json && !backingChain }),
  );
  const { name, contents } = chain.images[0]!;
  if (contents?.truncation) createLog().warn({}, `${printable(name)}: ${contents.truncation}`);
  if (!json) say(flags, infoTree(chain, backingChain));
  if (backingChain && chain.failure) throw chain.failure;
  if (json) sayJson(flags, backingChain ? chain.images.map(infoJson) : infoJson(chain.images[0]!));
  if (chain.keyFailure) throw chain.keyFailure;
}

export function command(): Command {
  return imageCommand('info', 'describe an image and its chain', ['f', 'U', 'output'])
    .option(
      '--backing-chain',
      'describe every image of the chain in full, on servers too, and fail if one is missing',
    )
    .option('--volumes', 'draw the volumes even of a plain disk, and ask a terminal for their keys')
    .argument('<image>', 'an image, or the mountpoint of a running mount')
    .action(action);
}
