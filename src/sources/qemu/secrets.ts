// Anybody may read a command line, so QEMU's holds its secrets encrypted, and their key comes through a pipe.
import { createCipheriv, randomBytes } from 'node:crypto';
import { misuse } from '../../base/error.js';

/** A node of QEMU's block graph. */
export type BlockNode = Record<string, unknown>;

export const isNode = (value: unknown): value is BlockNode => typeof value === 'object' && value !== null;

const MASTER_ID = 'vdmount-master';
/** The options that have a twin which names a secret. */
const SECRET_OPTIONS = ['password', 'cookie'];
const LOGIN = /^(\w+:\/\/)([^/:]*):([^/]*)@(.*)$/s;
const CEPH_KEY = /(?<!\\):key=((?:\\.|[^:\\])*)/gs;

/** As QEMU decodes a URL's parts: a percent sign that starts no escape stands for itself. */
export const decoded = (text: string): string =>
  text.replace(/(%[\da-f]{2})+/gi, (escapes) => Buffer.from(escapes.replaceAll('%', ''), 'hex').toString());

/** FTP has no queries, and curl sends none. One that was pasted with the URL may still be a token. */
const withoutFtpQuery = (url: string): string => (/^ftps?:\/\//.test(url) ? url.replace(/\?.*/s, '') : url);

function withLoginApart(node: BlockNode): BlockNode {
  const [, scheme, user = '', password = '', rest] = LOGIN.exec(String(node.url)) ?? [];
  if (!scheme) return { ...node };
  return { ...node, url: scheme + rest, username: decoded(user), password: decoded(password) };
}

export class Secrets {
  /** What the child must find in /dev/stdin. */
  readonly masterKey = randomBytes(32);
  /** Only a process's owner can read its environment. */
  readonly environment: Record<string, string> = {};
  readonly #values = new Map<string, Buffer>();

  add(id: string, value: Buffer): void {
    this.#values.set(id, value);
  }

  /** Ceph's library reads its variable, and so takes a key beside any other setting in the name. */
  takeFromName(name: string): string {
    if (/^ssh:\/\/[^/]*:[^/]*@/.test(name))
      throw misuse('QEMU logs in to SSH through an agent, and takes no password');
    if (!name.startsWith('rbd:')) return withoutFtpQuery(name);
    return name.replace(CEPH_KEY, (_, key: string) => {
      const settings = `${process.env.CEPH_ARGS ?? ''} --key=${key.replace(/\\(.)/gs, '$1')}`;
      if ((this.environment.CEPH_ARGS ??= settings) !== settings)
        throw misuse('a json: name may hold one Ceph key only');
      return '';
    });
  }

  takeFromGraph(graph: BlockNode): BlockNode {
    const node = withLoginApart(graph);
    for (const [option, value] of Object.entries(node)) {
      if (isNode(value)) node[option] = this.takeFromGraph(value);
      else if (option === 'filename') node.filename = this.takeFromName(String(value));
      else if (option === 'url') node.url = withoutFtpQuery(String(value));
      else if (SECRET_OPTIONS.includes(option)) {
        const id = (node[`${option}-secret`] = `vdmount-${this.#values.size}`);
        this.add(id, Buffer.from(String(value)));
        delete node[option];
      }
    }
    return node;
  }

  arguments(): string[] {
    const sealed = [...this.#values].map(([id, value]) => {
      const iv = randomBytes(16);
      const cipher = createCipheriv('aes-256-cbc', this.masterKey, iv);
      const data = Buffer.concat([cipher.update(value), cipher.final()]).toString('base64');
      return `--object=secret,id=${id},keyid=${MASTER_ID},iv=${iv.toString('base64')},format=base64,data=${data}`;
    });
    return sealed.length > 0 ? [`--object=secret,id=${MASTER_ID},file=/dev/stdin`, ...sealed] : [];
  }
}
