import { createHash, createHmac } from 'node:crypto';
import { vi } from 'vitest';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { isolateAws } from './support.js';

/** Signature Version 4, worked out here apart from the library. */
function signatureOf({ url, headers }, secret) {
  const [, scope, names] = /Credential=[^/]+\/(\S+), SignedHeaders=(\S+),/.exec(headers.authorization);
  const lines = names.split(';').map((name) => `${name}:${headers[name]}`);
  const canonical = ['GET', url, '', ...lines, '', names, headers['x-amz-content-sha256']].join('\n');
  const text = [
    'AWS4-HMAC-SHA256',
    headers['x-amz-date'],
    scope,
    createHash('sha256').update(canonical).digest('hex'),
  ];
  const hmac = (key, data) => createHmac('sha256', key).update(data).digest();
  return [...scope.split('/'), text.join('\n')].reduce(hmac, `AWS4${secret}`).toString('hex');
}

/** A store that checks signatures, with the endpoint set to it and no other AWS setting. */
export async function store(bytes) {
  const server = Object.assign(await faultyHttp(bytes), { secret: 'se/cr+et', region: 'us-east-1' });
  server.answer = (exchange) => {
    const { authorization = '' } = exchange.request.headers;
    const refuse = (status, code, headers = {}) =>
      faults.status(status, headers, `<Code>${code}</Code>`)(exchange);
    if (!authorization) return refuse(403, 'AccessDenied');
    if (!authorization.includes(`/${server.region}/s3/`)) {
      return refuse(301, 'PermanentRedirect', { 'x-amz-bucket-region': server.region });
    }
    const right = authorization.endsWith(`Signature=${signatureOf(exchange.request, server.secret)}`);
    return right ? exchange.serve() : refuse(403, 'SignatureDoesNotMatch');
  };
  return { server, at: isolateAws(server.origin) };
}

export function setKeys(secret) {
  vi.stubEnv('AWS_ACCESS_KEY_ID', 'ID');
  vi.stubEnv('AWS_SECRET_ACCESS_KEY', secret);
}
