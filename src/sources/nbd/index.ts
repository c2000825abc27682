import { unsupported } from '../../disk/error.js';
import type { NbdLocation } from '../location.js';
import type { SourceContext } from '../source.js';
import type { RemoteObject } from '../remote/object.js';

export async function connectNbd(location: NbdLocation, context: SourceContext): Promise<RemoteObject> {
  void context;
  throw unsupported(`vdmount cannot open ${location.kind} locations`);
}
