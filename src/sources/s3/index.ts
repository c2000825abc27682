import { unsupported } from '../../disk/error.js';
import type { S3Location } from '../location.js';
import type { SourceContext } from '../source.js';
import type { RemoteObject } from '../remote/object.js';

export async function connectS3(location: S3Location, context: SourceContext): Promise<RemoteObject> {
  void context;
  throw unsupported(`vdmount cannot open ${location.kind} locations`);
}
