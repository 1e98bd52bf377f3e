// Places the map's boxes in columns, so that few links cross.

const COLUMNS = { command: 0, aggregate: 1, decision: 1, event: 2 };
const REACTIONS = 3;
const SWEEPS = 12;

const mean = (values, otherwise) => (values.length ? values.reduce((sum, value) => sum + value) / values.length : otherwise);
const rows = (boxes) => boxes.map((box) => box.row);

function sort(column, ...keys) {
  const scored = column.map((box) => ({ box, scores: keys.map((key) => key(box)) }));
  scored.sort((a, b) => a.scores.map((score, index) => score - b.scores[index]).find(Boolean) ?? 0);
  scored.forEach(({ box }, row) => ((box.row = row), (column[row] = box)));
}

function crossings(links) {
  const crosses = (a, b) => a.from.column === b.from.column && (a.from.row - b.from.row) * (a.to.row - b.to.row) < 0;
  return links.reduce((sum, link, index) => sum + links.slice(0, index).filter((other) => crosses(link, other)).length, 0);
}

// A handler's commands and events stay beside it, so their links need not cross. The sweeps then move
// handlers towards what reacts to them, and keep the best order that they find.
function order(columns, links) {
  const [commands, handlers, events, reactions, repeats] = columns;
  const LAST = Number.MAX_SAFE_INTEGER;
  const byInputs = (box) => mean(rows(box.inputs), LAST);
  const byOutputs = (box) => mean(rows(box.outputs), LAST);
  let best = { count: Infinity };
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    sort(commands, byOutputs);
    // An event that no handler stores goes beside the others of its reactions.
    const beside = (event) => mean(event.outputs.flatMap((reaction) => reaction.inputs).flatMap((other) => rows(other.inputs)), LAST) + 0.01;
    sort(events, (event) => mean(rows(event.inputs), beside(event)), byOutputs);
    sort(reactions, byInputs);
    sort(repeats, byInputs);
    const count = crossings(links);
    if (count < best.count) best = { count, columns: columns.map((column) => [...column]) };
    sort(handlers, (box) => mean(box.outputs.flatMap((event) => rows(event.outputs)), LAST));
  }
  return best;
}

// Moves a column's boxes as near to their wanted heights as their order and their size allow.
function settle(column, wanted, pitch) {
  const blocks = [];
  column.forEach((box, index) => {
    let block = { first: index, size: 1, sum: wanted(box) - index * pitch };
    while (blocks.length && blocks.at(-1).sum / blocks.at(-1).size > block.sum / block.size) {
      const above = blocks.pop();
      block = { first: above.first, size: above.size + block.size, sum: above.sum + block.sum };
    }
    blocks.push(block);
  });
  for (const { first, size, sum } of blocks) {
    column.slice(first, first + size).forEach((box, index) => (box.y = sum / size + (first + index) * pitch));
  }
}

// `nodes` maps indexes to nodes, and `pairs` are links between those. A link that would lead backwards ends instead at a
// repeat of its target, in the next column. Gives boxes with `column` and `y`, and links between them.
export function layout(nodes, pairs, pitch) {
  const box = (node, column, isRepeat) => ({ node, column, isRepeat, inputs: [], outputs: [] });
  const own = new Map([...nodes].map(([index, { kind }]) => [index, box(index, COLUMNS[kind] ?? REACTIONS, false)]));
  const boxes = [...own.values()];
  const links = pairs.filter(([from, to]) => from !== to).map((pair) => {
    let [from, to] = pair.map((index) => own.get(index));
    if (to.column !== from.column + 1) boxes.push((to = box(to.node, from.column + 1, true)));
    from.outputs.push(to);
    to.inputs.push(from);
    return { from, to, pair };
  });
  const start = [0, 1, 2, 3, 4].map((index) => boxes.filter(({ column }) => column === index));
  start.forEach((column) => sort(column));
  const { columns, count } = order(start, links);
  const [commands, handlers, events, reactions, repeats] = columns;

  // Each handler gets a band that is tall enough for its commands and for its events.
  let top = 0;
  for (const handler of handlers) {
    const height = Math.max(1, handler.inputs.length, handler.outputs.length) * pitch;
    handler.y = top + (height - pitch) / 2;
    top += height + pitch / 2;
  }
  const heights = (others) => others.map(({ y }) => y);
  const follow = (column, neighbours) => {
    let last = 0;
    settle(column, (box) => (last = mean(heights(neighbours(box)), last + pitch)), pitch);
  };
  follow(events, ({ inputs }) => inputs);
  follow(handlers, ({ outputs }) => outputs);
  follow(commands, ({ outputs }) => outputs);
  follow(reactions, ({ inputs }) => inputs);
  follow(repeats, ({ inputs }) => inputs);
  const least = Math.min(...heights(boxes));
  boxes.forEach((box) => (box.y -= least));
  return { boxes: columns.flat(), links, crossings: count };
}
