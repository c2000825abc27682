// A profile's credential_process. The SDK's provider would run it through a shell, which the AWS CLI does not,
// with no way to stop it, and would quote its arguments in errors.
import { execFile } from 'node:child_process';
import { split } from 'shlex';
import { explain, VdmountError } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import { printable } from '../../base/text.js';
import { expandHome } from './profile.js';
import { keysFrom, type Keys } from './signing.js';

/** The program may wait for a person to touch a key or unlock a vault. */
const TIMEOUT_MS = 120_000;
const SHOWN_LENGTH = 200;
/** The latest time that a Date holds. */
const NEVER = 8.64e15;

function failure(why: string): VdmountError {
  return new VdmountError('EACCES', `the AWS profile's credential_process ${why}`);
}

function run(command: string, signal: AbortSignal): Promise<string> {
  const [program, ...args] = orElse(() => split(command), []);
  if (!program || command.includes('\0')) throw failure('is no valid command');
  return new Promise((resolve, reject) => {
    const settings = { signal, timeout: TIMEOUT_MS, killSignal: 'SIGKILL' } as const;
    const child = execFile(expandHome(program)!, args, settings, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      if (signal.aborted) return reject(signal.reason);
      if (typeof error.code === 'string')
        return reject(failure(`${printable(program)} failed: ${explain(error).reason}`));
      if (error.killed) return reject(failure(`did not end in ${TIMEOUT_MS / 1000} s`));
      const said = printable(stderr.trim().split('\n').at(-1)!.slice(0, SHOWN_LENGTH));
      reject(failure(`ended with ${error.code ?? error.signal}${said && `: ${said}`}`));
    });
    child.stdin!.end();
  });
}

export async function keysFromProcess(command: string, signal: AbortSignal): Promise<Keys> {
  const printed = await run(command, signal);
  // The parser's own message would quote the keys.
  const fields: Record<string, unknown> = orElse(() => JSON.parse(printed)) ?? {};
  const { Version, AccessKeyId, SecretAccessKey, SessionToken, Expiration } = fields;
  const keys = keysFrom([AccessKeyId, SecretAccessKey, SessionToken]);
  if (Version !== 1 || !keys)
    throw failure('did not print JSON with Version 1, AccessKeyId and SecretAccessKey');
  return { ...keys, expiration: new Date(Date.parse(String(Expiration)) || NEVER) };
}
