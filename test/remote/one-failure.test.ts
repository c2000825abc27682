import { expect, test } from 'vitest';
import { sheet, track } from '../support/cd.js';
import { expectImage, noise } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { warningsFor } from '../support/warnings.js';
import { testFailures } from './one-failure.js';

// The long suite fails every request.
testFailures(4);

// Some servers answer 5xx for every file that they lack, so this cannot be an error.
test("a warning tells if the server fails to say whether a CD's sectors have a cue sheet", async () => {
  const data = noise(64 * 2048);
  const tracks = [0, 32].map((start) => ['MODE1/2352', start]);
  const files = { '/cd.bin': track(data), '/cd.cue': Buffer.from(sheet('cd.bin', tracks)) };
  const server = await faultyHttp((path) => files[path]);
  const [url, options] = [server.url('cd.bin'), { retryFor: 0 }];
  await expectImage(url, data.subarray(0, 32 * 2048), options);
  server.answer = (exchange) =>
    exchange.request.url === '/cd.cue' ? faults.status(503)(exchange) : exchange.serve();
  expect(await warningsFor(url, data, options)).toContainEqual(
    expect.stringMatching(/may be part of a set.*cd.cue: the server answered 503/),
  );
});
