// Which proxy a URL is reached through, by the variables that curl reads.
import { BlockList, isIP } from 'node:net';
import { VdmountError } from '../../base/error.js';
import { hostOf } from '../remote/network.js';

const PROXY_SCHEME = /^(https?|socks(4a?|5h?)?):\/\//i;
/** As for curl, of every kind of proxy but https. */
const DEFAULT_PORT = '1080';

/** A variable's name and value, in lower case or else in upper case. */
function variable(name: string): [name: string, value: string] | undefined {
  const found = [name, name.toUpperCase()].find((spelling) => process.env[spelling]?.trim());
  return found === undefined ? undefined : [found, process.env[found]!.trim()];
}

function inRange(address: string, start: string, bits?: string): boolean {
  const version = isIP(address);
  const width = version === 4 ? 32 : 128;
  if (version !== isIP(start) || Number(bits) > width) return false;
  const family = version === 4 ? 'ipv4' : 'ipv6';
  const range = new BlockList();
  range.addSubnet(start, Number(bits ?? width), family);
  return range.check(address, family);
}

/** An entry of no_proxy is `*`, a domain, an address or a range of addresses, and may end in a port. */
function exempts(entry: string, url: URL): boolean {
  if (entry === '*') return true;
  const [, name = entry, port] = isIP(entry) ? [] : (/^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? []);
  if (port && port !== (url.port || (url.protocol === 'https:' ? '443' : '80'))) return false;
  const host = hostOf(url).replace(/\.$/, '');
  const [, start = '', bits] = /^\[?([^\]/]*)\]?(?:\/(\d+))?$/.exec(name) ?? [];
  if (isIP(host)) return inRange(host, start, bits);
  const domain = name.toLowerCase().replace(/^\*?\.|\.$/g, '');
  return host === domain || host.endsWith(`.${domain}`);
}

export function proxyFor(url: URL): URL | undefined {
  const [name, value] = variable(url.protocol.replace(':', '_proxy')) ?? variable('all_proxy') ?? [];
  if (!value) return undefined;
  const exemptions = variable('no_proxy')?.[1].split(/[\s,]+/) ?? [];
  if (exemptions.some((entry) => entry && exempts(entry, url))) return undefined;
  const proxy = value.includes('://') ? value : `http://${value}`;
  if (!PROXY_SCHEME.test(proxy) || !URL.canParse(proxy) || !new URL(proxy).hostname)
    throw new VdmountError('EINVAL', `the variable ${name} holds no http, https or SOCKS URL`);
  const hasPort = /^[^/]*\/\/[^/?#]*:\d+([/?#]|$)/.test(proxy);
  return Object.assign(new URL(proxy), hasPort || /^https:/i.test(proxy) ? {} : { port: DEFAULT_PORT });
}
