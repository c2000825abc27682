/** The same as `engines.node` in package.json. */
export const OLDEST_NODE = '20.18.1';

/** Why vdmount cannot run on this version of Node.js, if so. */
export function nodeProblem(version: string): string | undefined {
  const rank = (text: string): number =>
    text.split('.').reduce((sum, part) => sum * 1000 + parseInt(part), 0);
  if (rank(version) >= rank(OLDEST_NODE)) return undefined;
  return `${process.execPath} is Node.js ${version}, and vdmount needs ${OLDEST_NODE} or later`;
}
