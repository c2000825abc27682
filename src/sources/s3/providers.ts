// The logins that ask a service, each through the AWS SDK's provider for it.
import { explain, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { unlessAborted } from '../remote/shared.js';
import type { SourceContext } from '../source.js';
import { expandHome, invalid, loadSdk, SDK_FILES, variable, type Profile } from './profile.js';
import { caBundleOf, endpointOf, regionOf } from './settings.js';
import type { Keys } from './signing.js';
import { sdkTransport } from './transport.js';

const SILENCE_MS = 10_000;
const SHOWN_LENGTH = 400;

function clientConfig(context: SourceContext, profile: Profile): object {
  const handle = sdkTransport(context, SILENCE_MS, caBundleOf(profile));
  // The mode `auto` would ask the metadata service for this machine's region.
  return { requestHandler: { handle }, defaultsMode: 'standard', profile: profile.name };
}

function stsConfig(context: SourceContext, profile: Profile): object {
  const endpoint = endpointOf(profile, 'sts')?.href;
  return { ...clientConfig(context, profile), region: regionOf(profile), endpoint };
}

async function asking(context: SourceContext, what: string, ask: () => Promise<Keys>): Promise<Keys> {
  await loadSdk();
  return unlessAborted(ask(), context.signal).catch((error: unknown) => {
    context.signal.throwIfAborted();
    const why = printable(explain(error).message.split('\n')[0]!.slice(0, SHOWN_LENGTH));
    throw new VdmountError('EACCES', `cannot get AWS keys ${what}: ${why}`);
  });
}

export function roleKeys(context: SourceContext, profile: Profile, source: Keys): Promise<Keys> {
  const { role_arn, role_session_name, external_id, duration_seconds } = profile.settings;
  return asking(context, `for the role ${printable(role_arn!)}`, async () => {
    const { getDefaultRoleAssumer } = await import('@aws-sdk/nested-clients/sts');
    return getDefaultRoleAssumer(stsConfig(context, profile))(source, {
      RoleArn: role_arn,
      RoleSessionName: role_session_name ?? `vdmount-${Date.now()}`,
      ExternalId: external_id,
      DurationSeconds: Number(duration_seconds) || undefined,
    });
  });
}

export function webIdentityKeys(
  context: SourceContext,
  profile: Profile,
  identity: { webIdentityTokenFile: string; roleArn: string; roleSessionName?: string },
): Promise<Keys> {
  return asking(context, `for the web identity in ${printable(identity.webIdentityTokenFile)}`, async () => {
    const { fromTokenFile } = await import('@aws-sdk/credential-provider-web-identity');
    const webIdentityTokenFile = expandHome(identity.webIdentityTokenFile);
    return fromTokenFile({ ...identity, webIdentityTokenFile, clientConfig: stsConfig(context, profile) })();
  });
}

export function ssoKeys(context: SourceContext, profile: Profile): Promise<Keys> {
  return asking(context, `from SSO for the profile ${printable(profile.name)}`, async () => {
    const { fromSSO } = await import('@aws-sdk/credential-provider-sso');
    return fromSSO({ ...SDK_FILES, profile: profile.name, clientConfig: clientConfig(context, profile) })();
  });
}

export function containerKeys(context: SourceContext): Promise<Keys> {
  return asking(context, "from the container's service", async () =>
    (await import('@aws-sdk/credential-provider-http')).fromHttp()(),
  );
}

export function instanceKeys(context: SourceContext): Promise<Keys> {
  if (variable('AWS_EC2_METADATA_DISABLED')?.toLowerCase() === 'true')
    throw invalid(
      'the AWS profile asks for the metadata service, and AWS_EC2_METADATA_DISABLED forbids that',
    );
  return asking(context, 'from the metadata service', async () =>
    (await import('@smithy/credential-provider-imds')).fromInstanceMetadata()(),
  );
}
