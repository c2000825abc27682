// The disk that a mount shows: the image, and on top of it whatever takes the writes.
import { misuse } from '../disk/error.js';
import { BRIDGED } from '../formats/foreign.js';
import { chainOf, type OpenLayer } from '../stack/chain.js';
import type { InputStack } from '../stack/inputs.js';
import { openLayer, typed } from '../stack/layer.js';
import type { Opened } from '../stack/overlay.js';
import type { Session } from '../stack/session.js';
import type { MountRequest } from './options.js';
import { acceptBase } from './state.js';

export interface MountedDisk extends Opened {
  /** What the user named as the image, which gives the files their names. */
  image: OpenLayer;
}

/** The one file that the inputs come down to, if they do. */
function singleInput(
  image: string | InputStack,
  format?: string,
): { name: string; format?: string } | undefined {
  if (typeof image === 'string') return { name: image, format };
  const { inputs, morph = 'combine', offset, sizeLimit } = image;
  const plain =
    inputs.length === 1 &&
    inputs[0]!.files.length === 1 &&
    morph === 'combine' &&
    !offset &&
    sizeLimit === undefined;
  return plain ? { name: inputs[0]!.files[0]!, format: inputs[0]!.format } : undefined;
}

export async function openMountedDisk(
  session: Session,
  { image: named, options }: MountRequest,
): Promise<MountedDisk> {
  const { writeback, overlay } = options;
  if (options.writable) {
    const single = singleInput(named, options.format);
    if (!single)
      throw misuse('--writable takes one whole image; use --overlay on inputs that are cut or combined');
    session.options.format = single.format;
    const layer = await (
      await import('../stack/writable.js')
    ).openWritable(session, single.name, { writeback });
    return { image: layer, layer, confirm: options.acceptBase ? () => acceptBase(layer) : undefined };
  }

  const open = (name: string, format?: string): Promise<OpenLayer> =>
    openLayer(session, typed(session, name, format));
  const stack = typeof named === 'string' ? undefined : named;
  const image = await (stack
    ? (await import('../stack/inputs.js')).openInputs(session, stack, open)
    : open(named as string, options.format));
  if (overlay === undefined && !options.ephemeral) return { image, layer: image };

  const isEncrypted = ({ format }: OpenLayer): boolean =>
    BRIDGED.some((entry) => entry.name === format && 'encrypted' in entry);
  if (chainOf(image).some(isEncrypted)) {
    session.log.warn(
      {},
      `${image.label} is encrypted, but its overlay is not: what is written is stored in the clear`,
    );
  }
  const { openEphemeral, openOverlay } = await import('../stack/overlay.js');
  if (overlay === undefined) return { image, layer: await openEphemeral(session, image) };
  const { out: view = 'raw', overlayUse: use = 'write' } = options;
  return {
    image,
    ...(await openOverlay(session, { path: overlay, base: image, stack, view, use, writeback })),
  };
}
