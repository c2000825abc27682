import { unsupported } from '../../disk/error.js';
import type { HttpLocation } from '../location.js';
import type { SourceContext } from '../source.js';
import type { RemoteObject } from '../remote/object.js';

export async function connectHttp(location: HttpLocation, context: SourceContext): Promise<RemoteObject> {
  void context;
  throw unsupported(`vdmount cannot open ${location.kind} locations`);
}
