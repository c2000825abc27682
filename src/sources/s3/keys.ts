// The keys that sign S3 requests: from the variables, the profile, or the profile's credential_process.
// The AWS SDK's providers would add a dozen packages, and their search ends at a metadata service.
// The logins that only they know (SSO, roles) are reached through credential_process and the AWS CLI.
import { execFile } from 'node:child_process';
import { explain, unsupported, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { perSession } from '../remote/shared.js';
import { expandHome, invalid, readProfile, shellWords, variable } from './profile.js';

export interface Keys {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string;
}

interface Login {
  /** Absent for a public bucket. */
  keys?: Keys;
  /** When to get new keys, and the earliest time for that after a refusal. Both as `Date.now()`. */
  renewAt: number;
  keepUntil: number;
}

const KEY_NAMES = ['aws_access_key_id', 'aws_secret_access_key', 'aws_session_token'];
const OTHER_LOGINS = ['role_arn', 'sso_session', 'sso_start_url', 'login_session'];
/** The program may wait for a person to touch a key or unlock a vault. */
const PROCESS_TIMEOUT_MS = 120_000;
/** A refusal seldom means stale keys, so it does not run the program more often than this. */
const PROCESS_REST_MS = 2000;
const RENEW_EARLY_MS = 300_000;
const SHOWN_LENGTH = 200;

/** The three come from one place, so that no mixture of two logins is sent. */
function keysFrom(values: unknown[]): Keys | undefined {
  if (values.some((value) => value && (typeof value !== 'string' || /[^ -~]/.test(value))))
    throw invalid('the S3 keys are not plain ASCII');
  const [accessKeyId, secretAccessKey, sessionToken] = values as (string | undefined)[];
  if (!accessKeyId && !secretAccessKey) return undefined;
  if (!accessKeyId || !secretAccessKey) throw invalid('S3 needs both an access key ID and a secret key');
  return { accessKeyId, secretAccessKey, sessionToken };
}

function processFailure(why: string): VdmountError {
  return new VdmountError('EACCES', `the AWS profile's credential_process ${why}`);
}

/** Without a shell, as the AWS CLI does. No message repeats its arguments or its output. */
function runProcess(command: string, signal: AbortSignal): Promise<string> {
  const [program, ...args] = shellWords(command) ?? [];
  if (!program || command.includes('\0')) throw processFailure('is no valid command');
  return new Promise((resolve, reject) => {
    const settings = { signal, timeout: PROCESS_TIMEOUT_MS, killSignal: 'SIGKILL' } as const;
    const child = execFile(expandHome(program)!, args, settings, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      if (signal.aborted) return reject(signal.reason);
      if (typeof error.code === 'string')
        return reject(processFailure(`${printable(program)} failed: ${explain(error).reason}`));
      if (error.killed) return reject(processFailure(`did not end in ${PROCESS_TIMEOUT_MS / 1000} s`));
      const said = printable(stderr.trim().split('\n').at(-1)!.slice(0, SHOWN_LENGTH));
      reject(processFailure(`ended with ${error.code ?? error.signal}${said && `: ${said}`}`));
    });
    child.stdin!.end();
  });
}

function parseOutput(output: string): Login {
  let fields: Record<string, unknown> | undefined;
  try {
    fields = JSON.parse(output) as typeof fields;
  } catch {
    // The parser's message would quote the output.
  }
  const { Version, AccessKeyId, SecretAccessKey, SessionToken, Expiration } = fields ?? {};
  const keys = keysFrom([AccessKeyId, SecretAccessKey, SessionToken]);
  if (Version !== 1 || !keys)
    throw processFailure('did not print JSON with Version 1, AccessKeyId and SecretAccessKey');
  const now = Date.now();
  const lifetime = typeof Expiration === 'string' ? Date.parse(Expiration) - now : NaN;
  const usable = Math.max(lifetime - RENEW_EARLY_MS, lifetime / 2, PROCESS_REST_MS);
  return { keys, renewAt: now + (usable || Infinity), keepUntil: now + PROCESS_REST_MS };
}

async function logIn(signal: AbortSignal): Promise<Login> {
  const { sections, settings } = await readProfile();
  let keys = keysFrom(KEY_NAMES.map((name) => variable(name.toUpperCase())));
  for (const section of sections) keys ??= keysFrom(KEY_NAMES.map((name) => section.get(name)));
  const command = settings.get('credential_process');
  if (!keys && command) return parseOutput(await runProcess(command, signal));
  const other = OTHER_LOGINS.find((name) => settings.has(name));
  if (!keys && other) {
    const advice = 'set its keys with: eval "$(aws configure export-credentials --format env)"';
    throw unsupported(
      `the AWS profile uses ${other}. For a public bucket pass --no-sign-request, or else ${advice}`,
    );
  }
  return { keys, renewAt: Infinity, keepUntil: 0 };
}

/** All the S3 objects of a session share one login. Temporary keys run out during a long mount. */
export const keyringOf = perSession(({ options, signal }) => {
  let login: Login | undefined;
  let pending: Promise<Login> | undefined;

  /** If no new keys can be had, the old ones stay: they may still work. */
  function renew(): Promise<Login> {
    return (pending ??= logIn(signal)
      .catch((error: unknown) => {
        if (!login) throw error;
        const later = Date.now() + PROCESS_REST_MS;
        return { ...login, renewAt: Math.max(login.renewAt, later), keepUntil: later };
      })
      .then((fresh) => (login = { ...fresh, keys: fresh.keys ?? login?.keys }))
      .finally(() => (pending = undefined)));
  }

  async function keysUntil(limit: 'renewAt' | 'keepUntil'): Promise<Keys | undefined> {
    if (options.noSignRequest) return undefined;
    return (login && Date.now() < login[limit] ? login : await renew()).keys;
  }

  return { current: () => keysUntil('renewAt'), afterRefusal: () => keysUntil('keepUntil') };
});
