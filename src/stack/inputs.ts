// xmount's way to name a disk: several inputs, cut and combined.
import { unsupported } from '../disk/error.js';
import type { OpenLayer } from './layer.js';
import type { Session } from './session.js';

/** Plain JSON, because an overlay stores it. */
export interface InputStack {
  /** `format` is a name from the table of formats, or absent to probe. Several raw files are joined. */
  inputs: { format?: string; files: string[] }[];
  morph?: 'combine' | 'raid0' | 'unallocated';
  morphOptions?: Record<string, string>;
  offset?: number;
  sizeLimit?: number;
}

/** `open` opens one named image: as typed by the user, or under the policy if an overlay names it. */
export async function openInputs(
  session: Session,
  stack: InputStack,
  open: (name: string, format?: string) => Promise<OpenLayer>,
): Promise<OpenLayer> {
  const [only, ...others] = stack.inputs;
  void session;
  if (!only || others.length > 0) throw unsupported('vdmount takes one input');
  return open(only.files[0]!, only.format);
}
