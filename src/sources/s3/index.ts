// s3:// locations: HTTP range requests, each signed with Signature Version 4.
import type { VdmountError } from '../../base/error.js';
import { get, type Reply, type Request } from '../http/client.js';
import { credentialsFor } from '../http/credentials.js';
import { STATUS, statusError } from '../http/head.js';
import { openRanges } from '../http/ranges.js';
import { originOf, type S3Location } from '../location.js';
import { TransientError, type Alive, type RemoteObject } from '../remote/object.js';
import { perSession, unlessAborted } from '../remote/shared.js';
import type { SourceContext } from '../source.js';
import { isAnonymous } from '../standing.js';
import { keyringOf } from './keys.js';
import { objectUrl, readSettings, REGION } from './settings.js';
import { clockOf, signed, type Keys } from './signing.js';

/** The answers that another region, newer keys or the store's own time may cure. */
const MISDIRECTED = [301, 302, 307, 400, 403];
/** Refusals with a 3xx or 4xx status that pass. Amazon sends the first while a new bucket's name spreads. */
const PASSING =
  /^(TemporaryRedirect|RequestTimeout(Exception)?|SlowDown|Throttling(Exception)?|RequestLimitExceeded)$/;
const REGION_IN_HOST = /(?:^|[./])s3[.-](?:fips[.-])?(?:dualstack\.)?([a-z]+(?:-[a-z]+)+-\d+)\.amazonaws\./;

const NO_KEYRING = { current: async () => undefined, afterRefusal: async () => undefined };

/** The regions that the store has named, by bucket. */
export const regionsOf = perSession(() => new Map<string, string>());

function element(name: string, { text }: Reply): string | undefined {
  return new RegExp(`<${name}>([\\w.-]{1,255})</${name}>`).exec(text)?.[1];
}

/** Amazon names a bucket's region in a header, in the error, or only in the host that it redirects to. */
function regionIn(reply: Reply): string | undefined {
  return [
    reply.headers['x-amz-bucket-region'],
    element('Region', reply),
    REGION_IN_HOST.exec(element('Endpoint', reply) ?? reply.headers.location ?? '')?.[1],
    /<Message>The ([\w-]+) location constraint is incompatible/.exec(reply.text)?.[1],
  ].find((region) => region && region !== 'unspecified' && REGION.test(region));
}

export async function connectS3(
  location: S3Location,
  context: SourceContext,
  alive?: Alive,
): Promise<RemoteObject> {
  const [settings, credentials] = await Promise.all([readSettings(), credentialsFor(context, location)]);
  const anonymous = isAnonymous(context, location);
  const [keyring, regions, clock] = [
    anonymous ? NO_KEYRING : keyringOf(context),
    regionsOf(context),
    clockOf(context),
  ];
  let keys: Keys | undefined;

  function sendWith(region: string, request: Request): Promise<Reply> {
    const url = objectUrl(location, { ...settings, region });
    const own = signed(
      url,
      credentials.headersFor(originOf(location), url.origin),
      region,
      clock.now(),
      keys,
    );
    return get(context, url, { ...request, headers: { ...own, ...request.headers } }, settings.caBundle);
  }

  /** No redirect is followed, so the keys sign for the configured endpoint only. */
  async function send(request: Request): Promise<Reply> {
    const used = (keys = await unlessAborted(keyring.current(), request.signal));
    const region = regions.get(location.bucket) ?? settings.region;
    const { skew } = clock;
    const reply = await sendWith(region, request);
    if (!MISDIRECTED.includes(reply.status)) return reply;
    if (keys) clock.setBy(reply);
    const told = regionIn(reply) ?? region;
    if (told === region && skew === clock.skew) {
      keys = await unlessAborted(keyring.afterRefusal(), request.signal);
      if (JSON.stringify(keys) === JSON.stringify(used)) return reply;
    }
    regions.set(location.bucket, told);
    return sendWith(told, request);
  }

  function refusal(reply: Reply): VdmountError {
    const why = context.options.noSignRequest ? '--no-sign-request is set' : 'no AWS keys were found';
    const details = [element('Code', reply), reply.status === STATUS.forbidden && !keys && !anonymous && why];
    const detail = details.filter(Boolean).join('; ');
    const error = statusError(reply, 'the S3 server', detail && ` (${detail})`);
    return PASSING.test(element('Code', reply) ?? '') && reply.status < 500
      ? new TransientError('EIO', error.reason)
      : error;
  }

  return openRanges({ send, refusal }, context.signal, context.options, alive);
}
