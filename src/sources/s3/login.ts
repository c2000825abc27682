// Where the keys come from, in the AWS CLI's order. The CLI ends at a metadata service; we ask one only for a
// profile that names it.
import { unsupported } from '../../base/error.js';
import { pasteable, printable } from '../../base/text.js';
import type { SourceContext } from '../source.js';
import { commandOf, invalid, readProfile, variable, type Profile, type Section } from './profile.js';
import { keysFrom, type Keys } from './signing.js';

const KEY_NAMES = ['aws_access_key_id', 'aws_secret_access_key', 'aws_session_token'];

const keysIn = (section: Section): Keys | undefined => keysFrom(KEY_NAMES.map((name) => section[name]));
const keysInVariables = (): Keys | undefined =>
  keysFrom(KEY_NAMES.map((name) => variable(name.toUpperCase())));
const providers = (): Promise<typeof import('./providers.js')> => import('./providers.js');

/** For a login that asks a person. */
function leaveToCli({ name, settings }: Profile, setting: string): void {
  if (!settings[setting]) return;
  const command = `aws configure export-credentials --format env --profile ${pasteable(printable(name))}`;
  const advice = `For a public bucket pass --no-sign-request, or else set its keys with: eval "$(${command})"`;
  throw unsupported(`the AWS profile uses ${setting}. ${advice}`);
}

async function namedSource(context: SourceContext, source: string): Promise<Keys | undefined> {
  if (source === 'Environment') return keysInVariables();
  if (source === 'EcsContainer') return (await providers()).containerKeys(context);
  if (source === 'Ec2InstanceMetadata') return (await providers()).instanceKeys(context);
  throw invalid('credential_source must be Environment, Ec2InstanceMetadata or EcsContainer');
}

/** `users` are the profiles whose roles are assumed with these keys, the nearest last. */
async function sourceOfRole(context: SourceContext, profile: Profile, users: string[]): Promise<Keys> {
  const { source_profile: name, credential_source: source } = profile.settings;
  const shown = `the AWS profile ${printable(profile.name)}`;
  if (!name === !source) throw invalid(`${shown} needs either source_profile or credential_source`);
  if (users.includes(profile.name)) throw invalid(`${shown} is its own source_profile`);
  const keys = source
    ? await namedSource(context, source)
    : await keysOf(context, await readProfile(name), [...users, profile.name]);
  if (!keys) throw invalid(`the source of ${shown} has no keys`);
  return keys;
}

async function keysOf(context: SourceContext, profile: Profile, users: string[]): Promise<Keys | undefined> {
  const { settings } = profile;
  const chosen = users.length === 0;
  // As a source, a profile gives its own keys and not its role's. So one profile can hold both.
  if (settings.role_arn && !settings.web_identity_token_file && (chosen || !keysIn(settings))) {
    leaveToCli(profile, 'mfa_serial');
    return (await providers()).roleKeys(context, profile, await sourceOfRole(context, profile, users));
  }
  const setting = (name: string): string | undefined =>
    (chosen ? variable(`AWS_${name.toUpperCase()}`) : undefined) ?? settings[name];
  const [webIdentityTokenFile, roleArn] = [setting('web_identity_token_file'), setting('role_arn')];
  if (webIdentityTokenFile) {
    if (!roleArn) throw invalid('a web identity needs AWS_ROLE_ARN, or role_arn in the AWS profile');
    const identity = { webIdentityTokenFile, roleArn, roleSessionName: setting('role_session_name') };
    return (await providers()).webIdentityKeys(context, profile, identity);
  }
  if (settings.sso_account_id || settings.sso_role_name) return (await providers()).ssoKeys(context, profile);
  const stored = keysIn(profile.credentials);
  if (stored) return stored;
  leaveToCli(profile, 'login_session');
  const command = commandOf(profile);
  if (command) return (await import('./process.js')).keysFromProcess(command, context.signal);
  const source = settings.credential_source;
  return keysIn(profile.config) ?? (source ? namedSource(context, source) : undefined);
}

/** Nothing if the user has set up no login, as for a public bucket. */
export async function logIn(context: SourceContext): Promise<Keys | undefined> {
  return keysInVariables() ?? keysOf(context, await readProfile(), []);
}
