// Case data, from the statements about an image and the notes that point to it.
import type { Graph } from './graph.js';

/** By property, in the order to show them. */
const LABELS = new Map([
  ['caseName', 'Case name'],
  ['caseNumber', 'Case number'],
  ['caseDescription', 'Description'],
  ['evidenceNumber', 'Evidence number'],
  ['examiner', 'Examiner'],
  ['notes', 'Notes'],
  ['startTime', 'Acquired'],
  ['endTime', 'Finished'],
  ['acquisitionCompletionState', 'Acquisition'],
  ['diskDeviceName', 'Device'],
  ['diskMake', 'Manufacturer'],
  ['diskModel', 'Model'],
  ['diskSerial', 'Serial number'],
  ['diskFirmware', 'Firmware'],
  ['diskInterfaceType', 'Interface'],
]);

export function caseFacts(graph: Graph, image: string): [string, string][] {
  const timeOf = (subject: string): number => Date.parse(graph.value(subject, 'timestamp') ?? '') || 0;
  const notes = graph
    .ofType('CaseDetails', 'CaseNotes', 'TimeStamps')
    .filter((subject) => (graph.value(subject, 'target') ?? image) === image)
    .filter((subject) => (graph.value(subject, 'operation') ?? 'CAPTURE') === 'CAPTURE')
    .sort((one, other) => timeOf(one) - timeOf(other));
  return [...LABELS].flatMap(([property, label]): [string, string][] => {
    const values = new Set(
      [image, ...notes].flatMap((subject) => graph.values(subject, property)).filter(Boolean),
    );
    return values.size > 0 ? [[label, [...values].join('; ')]] : [];
  });
}
