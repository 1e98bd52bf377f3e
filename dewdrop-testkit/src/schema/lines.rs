//! Splits a lock file into a tree of lines, by indentation, and each line into words.

/// More than any traced shape has, and few enough for the stack.
pub(super) const MOST_DEPTH: usize = 256;
const SHOWN_CHARACTERS: usize = 60;

#[derive(Debug, PartialEq)]
pub(super) enum Token {
    /// A word, a colon or a comma.
    Bare(String),
    Quoted(String),
}

pub(super) struct Line {
    number: usize,
    shown: String,
    pub tokens: Vec<Token>,
    /// The lines that are indented below this one.
    pub below: Vec<Line>,
}

impl Line {
    pub(super) fn error(&self, problem: &str) -> String {
        format!("line {}, {:?}: {problem}", self.number, self.shown)
    }
}

/// The lines that are not indented. Blank lines and comments are left out.
pub(super) fn tree(text: &str) -> Result<Vec<Line>, String> {
    let text = text.replace("\r\n", "\n");
    let mut top = Vec::new();
    // The last line and those that it is below, each with its indentation.
    let mut open: Vec<(usize, Line)> = Vec::new();
    for (index, whole) in text.split(['\n', '\r']).enumerate() {
        let content = whole.trim();
        if content.is_empty() || content.starts_with('#') {
            continue;
        }
        let shown = content.chars().take(SHOWN_CHARACTERS).collect();
        let mut line = Line { number: index + 1, shown, tokens: Vec::new(), below: Vec::new() };
        if ["<<<<<<<", "=======", ">>>>>>>", "|||||||"].iter().any(|mark| content.starts_with(mark))
        {
            return Err(line.error(
                "this marks a merge conflict; keep the released side, and run the test again",
            ));
        }
        line.tokens = tokens(content).map_err(|problem| line.error(problem))?;
        let indent = whole.chars().take_while(|letter| letter.is_whitespace()).count();
        let sibling = close(&mut open, &mut top, indent);
        if sibling.is_some_and(|sibling| sibling != indent) {
            return Err(line.error("its indentation matches no line above it"));
        }
        if open.len() == MOST_DEPTH {
            return Err(line.error("it is nested too deeply"));
        }
        open.push((indent, line));
    }
    close(&mut open, &mut top, 0);
    Ok(top)
}

/// Ends the lines that have at least this indentation, and gives that of the outermost.
fn close(open: &mut Vec<(usize, Line)>, top: &mut Vec<Line>, indent: usize) -> Option<usize> {
    let mut outermost = None;
    while let Some((own, line)) = open.pop_if(|(own, _)| *own >= indent) {
        open.last_mut().map_or(&mut *top, |(_, parent)| &mut parent.below).push(line);
        outermost = Some(own);
    }
    outermost
}

fn tokens(mut rest: &str) -> Result<Vec<Token>, &'static str> {
    let mut tokens = Vec::new();
    while let Some(first) = rest.chars().next() {
        let length = if first == '"' {
            let mut strings = serde_json::Deserializer::from_str(rest).into_iter();
            let text = strings.next().and_then(Result::ok).ok_or("its quoted text is broken")?;
            tokens.push(Token::Quoted(text));
            strings.byte_offset()
        } else {
            let end = rest.find(|letter: char| letter.is_whitespace() || ":,".contains(letter));
            let word = &rest[..end.unwrap_or(rest.len()).max(first.len_utf8())];
            if !word.chars().all(|letter| letter.is_ascii_graphic()) {
                return Err("outside straight quotes, it has a character that is not plain ASCII");
            }
            tokens.push(Token::Bare(word.to_owned()));
            word.len()
        };
        rest = rest[length..].trim_start();
    }
    Ok(tokens)
}

/// Reads the words of one line from left to right.
pub(super) struct Words<'a> {
    pub line: &'a Line,
    rest: &'a [Token],
}

impl<'a> Words<'a> {
    pub(super) fn of(line: &'a Line) -> Self {
        Self { line, rest: &line.tokens }
    }

    /// Takes these bare words, which spaces separate, if they come next.
    pub(super) fn take(&mut self, words: &str) -> bool {
        let mut rest = self.rest.iter();
        let is_next = |word| matches!(rest.next(), Some(Token::Bare(next)) if next == word);
        let is_taken = words.split(' ').all(is_next);
        if is_taken {
            self.rest = rest.as_slice();
        }
        is_taken
    }

    pub(super) fn expect(&mut self, words: &str) -> Result<(), String> {
        if self.take(words) { Ok(()) } else { Err(self.line.error(&format!("expected `{words}`"))) }
    }

    /// Takes the next word if it is bare and `read` knows it.
    pub(super) fn take_with<T>(&mut self, read: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let [Token::Bare(word), rest @ ..] = self.rest else { return None };
        read(word).inspect(|_| self.rest = rest)
    }

    pub(super) fn name(&mut self) -> Result<String, String> {
        match self.rest {
            [Token::Quoted(name), rest @ ..] => {
                self.rest = rest;
                Ok(name.clone())
            }
            _ => self
                .take_with(|word| super::words::is_bare(word).then(|| word.to_owned()))
                .ok_or_else(|| self.line.error("expected a name")),
        }
    }

    pub(super) fn number<T: std::str::FromStr>(&mut self) -> Result<T, String> {
        self.take_with(|word| word.parse().ok()).ok_or_else(|| self.line.error("expected a number"))
    }

    pub(super) fn end(&self) -> Result<(), String> {
        if self.rest.is_empty() { Ok(()) } else { Err(self.line.error("it has words too many")) }
    }

    /// Fails if there are lines below one that takes none.
    pub(super) fn nothing_below(&self) -> Result<(), String> {
        self.line.below.first().map_or(Ok(()), |below| Err(below.error("it is indented too far")))
    }
}
