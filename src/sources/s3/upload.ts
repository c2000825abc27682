// Uploads to S3, through the AWS SDK. An object appears only when its last part is there.
import type { CompletedPart, S3Client, S3ServiceException } from '@aws-sdk/client-s3';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { alignUp, MiB } from '../../base/units.js';
import { joinAll } from '../../disk/io.js';
import { taken, UPLOAD_SILENCE_MS, type Destination, type Upload } from '../destination.js';
import { STATUS } from '../http/head.js';
import { describe, originOf, type S3Location } from '../location.js';
import { TransientError } from '../remote/object.js';
import { retrying, serverAt } from '../remote/retry.js';
import type { SourceContext } from '../source.js';
import { connectS3, regionsOf } from './index.js';
import { keyringOf } from './keys.js';
import { invalid, loadSdk } from './profile.js';
import { readSettings } from './settings.js';
import { clockOf, type Keys } from './signing.js';
import { sdkTransport, type Handle } from './transport.js';

const LEAST_PART = 8 * MiB;
const MOST_PARTS = 10_000;
const PARTS_AT_ONCE = 4;
const ATTEMPTS = 6;
const NOT_IMPLEMENTED = 501;

const statusOf = (error: unknown): number | undefined =>
  (error as Partial<S3ServiceException>).$metadata?.httpStatusCode;

/** The server's own words are left out, since they may repeat what was signed. */
function refusalIn(error: unknown): unknown {
  const status = statusOf(error);
  if (status === undefined) return error;
  if (status === STATUS.preconditionFailed) return taken();
  const reason = `the S3 server answered ${status} (${printable((error as Error).name.slice(0, 80))})`;
  return new VdmountError(status === STATUS.forbidden ? 'EACCES' : 'EIO', reason);
}

/** Makes the request that creates the object, on condition that there is none, if the store knows of that. */
async function creating(replace: boolean, send: (IfNoneMatch?: string) => Promise<unknown>): Promise<void> {
  try {
    await send(replace ? undefined : '*');
  } catch (error) {
    if (replace || statusOf(error) !== NOT_IMPLEMENTED) throw error;
    await send();
  }
}

export async function s3Destination(location: S3Location, context: SourceContext): Promise<Destination> {
  await loadSdk();
  const [sdk, settings] = await Promise.all([import('@aws-sdk/client-s3'), readSettings()]);
  const object = { Bucket: location.bucket, Key: location.key };
  const transport = sdkTransport(context, UPLOAD_SILENCE_MS, settings.caBundle);

  const handle: Handle = (request, options) =>
    transport(request, options).catch((error: unknown) => {
      throw error instanceof TransientError ? Object.assign(error, { $retryable: {} }) : error;
    });

  async function credentials(): Promise<Keys> {
    const keys = await keyringOf(context).current();
    if (!keys) throw invalid('an upload to S3 needs AWS keys, and none were found');
    return { ...keys };
  }

  /** For use after `exists`, which learns the bucket's region and the store's time. */
  function newClient(): S3Client {
    return new sdk.S3Client({
      credentials,
      requestHandler: { handle },
      endpoint: settings.endpoint?.href,
      region: regionsOf(context).get(location.bucket) ?? settings.region,
      forcePathStyle: !settings.virtualHost,
      useDualstackEndpoint: !settings.endpoint && settings.dualStack,
      useFipsEndpoint: !settings.endpoint && settings.fips,
      systemClockOffset: clockOf(context).skew,
      maxAttempts: ATTEMPTS,
      // The mode `auto` would ask the metadata service for this machine's region.
      defaultsMode: 'standard',
      // Many stores know none of Amazon's newer checksums. The signature covers the data.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      expectContinueHeader: false,
    });
  }

  async function exists(): Promise<boolean> {
    await credentials();
    try {
      await retrying(context, {
        server: serverAt(context, originOf(location)),
        signal: context.signal,
        attempt: (_, alive) => connectS3(location, context, alive),
      });
      return true;
    } catch (error) {
      // To keys that may not list the bucket, a missing object is forbidden.
      if (hasCode(error, 'ENOENT', 'EACCES')) return false;
      throw error;
    }
  }

  async function sendParts(client: S3Client, UploadId: string, upload: Upload): Promise<CompletedPart[]> {
    const { bytes, progress } = upload;
    const partSize = Math.max(LEAST_PART, alignUp(Math.ceil(bytes.size / MOST_PARTS), MiB));
    const failed = new AbortController();
    const abortSignal = AbortSignal.any([upload.signal, failed.signal]);
    const parts: CompletedPart[] = [];
    let [next, sent] = [0, 0];
    async function work(): Promise<void> {
      while (next * partSize < bytes.size) {
        const index = next++;
        const Body = Buffer.alloc(Math.min(partSize, bytes.size - index * partSize));
        await bytes.read(Body, index * partSize);
        const part = new sdk.UploadPartCommand({ ...object, UploadId, PartNumber: index + 1, Body });
        parts[index] = { PartNumber: index + 1, ETag: (await client.send(part, { abortSignal })).ETag };
        progress?.((sent += Body.length), bytes.size);
      }
    }
    await joinAll(Array.from({ length: PARTS_AT_ONCE }, () => work().catch((error) => failed.abort(error))));
    abortSignal.throwIfAborted();
    return parts;
  }

  /** An interrupt stops only the parts: without the answers to the other requests, nothing could be tidied up. */
  async function putInParts(client: S3Client, upload: Upload): Promise<void> {
    const { UploadId } = await client.send(new sdk.CreateMultipartUploadCommand(object));
    try {
      const MultipartUpload = { Parts: await sendParts(client, UploadId!, upload) };
      if (!upload.replace && (await exists())) throw taken();
      await creating(upload.replace, (IfNoneMatch) =>
        client.send(
          new sdk.CompleteMultipartUploadCommand({ ...object, UploadId, MultipartUpload, IfNoneMatch }),
        ),
      );
    } catch (error) {
      await client
        .send(new sdk.AbortMultipartUploadCommand({ ...object, UploadId }))
        .catch((cause: unknown) => {
          const why = explain(refusalIn(cause)).reason;
          if (statusOf(cause) !== STATUS.notFound)
            context.log.warn(
              {},
              `the store keeps the parts of ${describe(location)} until they expire: ${why}`,
            );
        });
      throw error;
    }
  }

  async function put(upload: Upload): Promise<void> {
    const { bytes, replace, signal: abortSignal } = upload;
    if ((await exists()) && !replace) throw taken();
    const client = newClient();
    if (bytes.size > LEAST_PART) return putInParts(client, upload);
    const Body = Buffer.alloc(bytes.size);
    await bytes.read(Body, 0);
    await creating(replace, (IfNoneMatch) =>
      client.send(new sdk.PutObjectCommand({ ...object, Body, IfNoneMatch }), { abortSignal }),
    );
  }

  const refuse = (error: unknown): never => {
    throw refusalIn(error);
  };
  return {
    exists,
    put: (upload) => put(upload).catch(refuse),
    remove: async () => void (await newClient().send(new sdk.DeleteObjectCommand(object)).catch(refuse)),
  };
}
