//! The results as JSON lines, a table and a chart.

use crate::Pick;
use crate::place::Store;

/// Every figure is a rate per second; for a latency, one over its median.
pub struct Row {
    pub workload: Pick,
    pub store: Store,
    pub dewdrop: f64,
    pub peer: Option<f64>,
    pub limit: Option<f64>,
    /// The rate of `spread` in the same run, for a workload whose target is a share of it.
    pub spread: Option<f64>,
    pub note: String,
}

impl Row {
    pub fn json(&self) -> String {
        let [dewdrop, peer, limit, spread] =
            [Some(self.dewdrop), self.peer, self.limit, self.spread]
                .map(|rate| rate.map_or("null".to_owned(), |rate| format!("{rate:.3}")));
        let (workload, store) = (self.workload.name(), self.store.name());
        format!(
            r#"{{"workload": "{workload}", "store": "{store}", "dewdrop": {dewdrop}, "peer": {peer}, "limit": {limit}, "spread": {spread}}}"#
        )
    }
}

pub fn table(rows: &[Row]) -> String {
    let line = |[workload, store, dewdrop, peer, limit, times, share, note]: [&str; 8]| {
        format!("{workload:<14}{store:<10}{dewdrop:>11}{peer:>11}{limit:>11}{times:>9}{share:>10}  {note}").trim_end().to_owned() + "\n"
    };
    let mut table = line([
        "workload",
        "store",
        "dewdrop/s",
        "cqrs-es/s",
        "driver/s",
        "× peer",
        "of driver",
        "",
    ]);
    for row in rows {
        let [dewdrop, peer, limit] = [Some(row.dewdrop), row.peer, row.limit]
            .map(|rate| rate.map(|rate| format!("{rate:.0}")).unwrap_or_default());
        let times = row.peer.map(|peer| format!("{:.1}", row.dewdrop / peer)).unwrap_or_default();
        let share = row
            .limit
            .map(|limit| format!("{:.0}%", 100.0 * row.dewdrop / limit))
            .unwrap_or_default();
        table += &line([
            &row.workload.name(),
            row.store.name(),
            &dewdrop,
            &peer,
            &limit,
            &times,
            &share,
            &row.note,
        ]);
    }
    table
}

/// Bars for each compared workload, each group scaled to its own longest.
pub fn chart(rows: &[Row]) -> String {
    let (mut body, mut y) = (String::new(), 40);
    let sides = [("Dewdrop", "#1769aa"), ("cqrs-es", "#d9822b"), ("bare driver", "#a0a7ad")];
    for (x, (name, colour)) in (150..).step_by(110).zip(sides) {
        body += &format!(
            "<rect x='{x}' y='12' width='12' height='12' fill='{colour}'/><text x='{}' y='22'>{name}</text>\n",
            x + 17
        );
    }
    body += "<text x='490' y='22'>per second; longer is better</text>\n";
    for row in rows.iter().filter(|row| row.peer.is_some()) {
        let rates = [Some(row.dewdrop), row.peer, row.limit];
        let longest = rates.iter().flatten().copied().fold(0.0, f64::max);
        body += &format!(
            "<text x='140' y='{}' text-anchor='end'>{}, {}</text>\n",
            y + 11,
            row.workload.name(),
            row.store.name()
        );
        for (rate, (_, colour)) in rates.into_iter().flatten().zip(sides) {
            let width = (480.0 * rate / longest).max(1.0);
            body += &format!(
                "<rect x='150' y='{y}' width='{width:.0}' height='12' fill='{colour}'/><text x='{:.0}' y='{}'>{rate:.0}</text>\n",
                width + 155.0,
                y + 11
            );
            y += 14;
        }
        y += 12;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='700' height='{y}' font-family='sans-serif' font-size='12'>\n\
         <rect width='700' height='{y}' fill='white'/>\n{body}</svg>\n"
    )
}
