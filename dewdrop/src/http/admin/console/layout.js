// Places the map's boxes in columns, so that few links cross.

const COLUMNS = { command: 0, aggregate: 1, decision: 1, event: 2 };
const FOLLOWERS = 3;
const SWEEPS = 12;
// The search for a good order ends after this many orders, or this many comparisons of two links.
const [MOST_TRIES, MOST_WORK] = [600, 2e7];

const mean = (values, otherwise) =>
  values.length ? values.reduce((sum, value) => sum + value) / values.length : otherwise;
const rows = (boxes) => boxes.map((box) => box.row);

function sort(column, ...keys) {
  const scored = column.map((box) => ({ box, scores: keys.map((key) => key(box)) }));
  scored.sort((a, b) => a.scores.map((score, index) => score - b.scores[index]).find(Boolean) ?? 0);
  scored.forEach(({ box }, row) => ((box.row = row), (column[row] = box)));
}

function crossings(links) {
  let count = 0;
  links.forEach((a, index) => {
    for (let other = 0; other < index; other++) {
      const b = links[other];
      if (a.from.column === b.from.column && (a.from.row - b.from.row) * (a.to.row - b.to.row) < 0) count++;
    }
  });
  return count;
}

// A handler's commands and events stay beside it, so their links need not cross, and the handlers'
// order decides the rest. Sweeps move each handler towards its followers. Then runs of handlers are
// reversed or moved for as long as that helps, since sweeps leave a chain of them folded.
function order(columns, links) {
  const [commands, handlers, events, followers, repeats] = columns;
  const LAST = Number.MAX_SAFE_INTEGER;
  const byInputs = (box) => mean(rows(box.inputs), LAST);
  const byOutputs = (box) => mean(rows(box.outputs), LAST);
  // An event that no handler stores goes beside the others of its followers.
  const beside = (event) =>
    mean(
      event.outputs.flatMap((follower) => follower.inputs).flatMap((other) => rows(other.inputs)),
      LAST,
    ) + 0.01;
  const bands = new Map();
  const followed = links.filter(({ from }) => from.column === COLUMNS.event);
  const arrange = (order) => {
    order.forEach((box, row) => ((box.row = row), (handlers[row] = box)));
    events.forEach((event) => bands.set(event, event.inputs.length ? byInputs(event) : beside(event)));
    sort(
      followers,
      (follower) =>
        mean(
          follower.inputs.map((event) => bands.get(event)),
          LAST,
        ),
      ({ node }) => node,
    );
    sort(
      events,
      (event) => bands.get(event),
      byOutputs,
      ({ node }) => node,
    );
    sort(followers, byInputs);
    return crossings(followed);
  };
  let best = { order: [...handlers], count: arrange([...handlers]) };
  let triesLeft = Math.min(MOST_TRIES, MOST_WORK / (1 + followed.length ** 2));
  const attempt = (order) => {
    const count = triesLeft-- > 0 ? arrange(order) : Infinity;
    if (count < best.count) best = { order, count };
  };
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    sort(handlers, (box) =>
      mean(
        box.outputs.flatMap((event) => rows(event.outputs)),
        LAST,
      ),
    );
    attempt([...handlers]);
  }
  for (let before = Infinity; best.count < before;) {
    before = best.count;
    for (let length = 2; length <= handlers.length && triesLeft > 0; length++) {
      for (let start = 0; start + length <= handlers.length; start++) {
        const changes = [
          (run) => run.toReversed(),
          (run) => [...run.slice(1), run[0]],
          (run) => [run.at(-1), ...run.slice(0, -1)],
        ];
        changes.forEach((change) =>
          attempt(best.order.toSpliced(start, length, ...change(best.order.slice(start, start + length)))),
        );
      }
    }
  }
  arrange(best.order);
  sort(commands, byOutputs);
  sort(repeats, byInputs);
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
  const own = new Map([...nodes].map(([index, { kind }]) => [index, box(index, COLUMNS[kind] ?? FOLLOWERS, false)]));
  const boxes = [...own.values()];
  const links = pairs
    .filter(([from, to]) => from !== to)
    .map((pair) => {
      let [from, to] = pair.map((index) => own.get(index));
      if (to.column !== from.column + 1) boxes.push((to = box(to.node, from.column + 1, true)));
      from.outputs.push(to);
      to.inputs.push(from);
      return { from, to, pair };
    });
  const columns = [0, 1, 2, 3, 4].map((index) => boxes.filter(({ column }) => column === index));
  order(columns, links);
  const [commands, handlers, events, followers, repeats] = columns;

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
  follow(followers, ({ inputs }) => inputs);
  follow(repeats, ({ inputs }) => inputs);
  const least = Math.min(...heights(boxes));
  boxes.forEach((box) => (box.y -= least));
  return { boxes: columns.flat(), links, crossings: crossings(links) };
}
