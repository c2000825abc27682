// s3:// locations: HTTP range requests, each signed with Signature Version 4.
import aws4 from 'aws4';
import type { VdmountError } from '../../disk/error.js';
import { get, type Reply, type Request } from '../http/client.js';
import { STATUS, statusError, type Headers } from '../http/head.js';
import { openRanges } from '../http/ranges.js';
import type { S3Location } from '../location.js';
import type { RemoteObject } from '../remote/object.js';
import type { SourceContext } from '../source.js';
import { objectUrl, readSettings, REGION, type S3Settings } from './settings.js';

/** The answers that another region or newer keys may cure. */
const MISDIRECTED = [301, 307, 400, 403];

function signature(url: URL, { region, keys }: S3Settings): Headers {
  if (!keys) return {};
  return aws4.sign({ service: 's3', region, host: url.host, path: url.pathname }, keys).headers as Headers;
}

function element(name: string, { text }: Reply): string | undefined {
  return new RegExp(`<${name}>([\\w-]{1,64})</${name}>`).exec(text)?.[1];
}

export async function connectS3(location: S3Location, context: SourceContext): Promise<RemoteObject> {
  let settings = await readSettings();

  function sendWith(used: S3Settings, request: Request): Promise<Reply> {
    const url = objectUrl(location, used);
    return get(context, url, { ...request, headers: { ...signature(url, used), ...request.headers } });
  }

  /** No redirect is followed, so the keys sign for the configured endpoint only. */
  async function send(request: Request): Promise<Reply> {
    const used = settings;
    const reply = await sendWith(used, request);
    if (!MISDIRECTED.includes(reply.status)) return reply;
    const told = reply.headers['x-amz-bucket-region'] ?? element('Region', reply) ?? '';
    // Temporary keys run out during a long mount, and whatever renews them rewrites the file.
    const { keys } = await readSettings().catch(() => used);
    const next = { ...used, keys: keys ?? used.keys, region: REGION.test(told) ? told : used.region };
    if (JSON.stringify(next) === JSON.stringify(used)) return reply;
    return sendWith((settings = next), request);
  }

  function refusal(reply: Reply): VdmountError {
    const unsigned =
      reply.status === STATUS.forbidden && !settings.keys ? 'no AWS keys were found' : undefined;
    const details = [element('Code', reply), unsigned].filter(Boolean).join('; ');
    return statusError(reply, 'the S3 server', details && ` (${details})`);
  }

  return openRanges({ send, refusal }, context.signal, context.options);
}
