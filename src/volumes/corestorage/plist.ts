import type { XmlElement } from '../../codecs/xml.js';

/** The text of each value that has this key, at any depth of a property list. */
export function valuesOf({ children }: XmlElement, key: string): string[] {
  return children.flatMap((child, index) => {
    const before = children[index - 1];
    return before?.name === 'key' && before.text === key ? [child.text] : valuesOf(child, key);
  });
}
