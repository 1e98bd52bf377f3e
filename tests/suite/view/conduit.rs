//! The queries of the RealWorld "Conduit" API, with no SQL, no loop of reads and no sorting by hand.

use dewdrop::prelude::*;
use dewdrop::{Find, Table};

use crate::support::Backend;

on_table_stores!(the_api_needs_no_sql);

log!();

#[event]
struct ProfileSet {
    user_id: u32,
    username: String,
}

#[creation_event]
struct Published {
    slug: String,
    author_id: u32,
    tags: Vec<String>,
}

#[event]
struct Deleted {
    slug: String,
}

#[event]
struct Favourited {
    slug: String,
    user_id: u32,
}

#[event]
struct Unfavourited {
    slug: String,
    user_id: u32,
}

#[creation_event]
struct Followed {
    follower: u32,
    followed: u32,
}

#[event]
struct Unfollowed {
    follower: u32,
    followed: u32,
}

#[creation_event]
struct Commented {
    comment_id: u32,
    slug: String,
    author_id: u32,
}

#[dewdrop_cache(stored)]
#[derive(Default)]
struct User {
    #[primary_cache_key(creation_event = ProfileSet)]
    user_id: u32,
    #[index]
    username: String,
}

#[dewdrop_cache]
impl User {
    #[event_handler]
    fn set(&mut self, event: &ProfileSet) {
        self.username.clone_from(&event.username);
    }
}

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Article {
    #[primary_cache_key]
    slug: String,
    #[foreign_cache_key(event_field = "user_id")]
    author_id: u32,
    #[index(then = number)]
    author: String,
    #[index(each, then = number)]
    tags: Vec<String>,
    #[index(each, then = number)]
    fans: Vec<u32>,
    /// Its place in the log, which orders articles by age.
    #[index]
    number: u64,
}

#[dewdrop_cache]
impl Article {
    #[event_handler]
    fn published(&mut self, event: &Published, context: &EventContext) {
        self.author_id = event.author_id;
        self.tags.clone_from(&event.tags);
        self.number = context.position().into();
    }

    #[event_handler]
    fn author_set(&mut self, event: &ProfileSet) {
        self.author.clone_from(&event.username);
    }

    #[event_handler]
    fn favourited(&mut self, event: &Favourited) {
        self.fans.push(event.user_id);
    }

    #[event_handler]
    fn unfavourited(&mut self, event: &Unfavourited) {
        self.fans.retain(|&fan| fan != event.user_id);
    }

    #[event_handler(remove)]
    fn deleted(&mut self, _: &Deleted) {}
}

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Follow {
    #[primary_cache_key]
    follower: u32,
    #[primary_cache_key]
    followed: u32,
}

#[dewdrop_cache]
impl Follow {
    #[event_handler]
    fn followed(&mut self, _: &Followed) {}

    #[event_handler(remove)]
    fn unfollowed(&mut self, _: &Unfollowed) {}
}

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Comment {
    #[primary_cache_key]
    comment_id: u32,
    #[foreign_cache_key]
    slug: String,
    #[foreign_cache_key(event_field = "user_id")]
    author_id: u32,
    author: String,
}

#[dewdrop_cache]
impl Comment {
    #[event_handler]
    fn commented(&mut self, event: &Commented) {
        self.slug.clone_from(&event.slug);
        self.author_id = event.author_id;
    }

    #[event_handler]
    fn author_set(&mut self, event: &ProfileSet) {
        self.author.clone_from(&event.username);
    }

    #[event_handler(remove)]
    fn article_deleted(&mut self, _: &Deleted) {}
}

#[derive(Default)]
struct Articles {
    viewer: u32,
    tag: Option<&'static str>,
    author: Option<&'static str>,
    favourited_by: Option<&'static str>,
    offset: usize,
}

struct Feed(u32);
struct Tags;
struct Comments(&'static str);

/// Each article as `slug by author`, with a `*` for each fan, `favourite` and `following` where they
/// hold for the viewer; and the number of articles on all pages.
type Listing = (Vec<String>, u64);

#[read_model]
#[stream(ProfileSet)]
#[stream(Published)]
#[stream(Deleted)]
#[stream(Favourited)]
#[stream(Unfavourited)]
#[stream(Followed)]
#[stream(Unfollowed)]
#[stream(Commented)]
#[derive(Default)]
struct Conduit {
    #[dewdrop_cache]
    users: Table<u32, User>,
    #[dewdrop_cache]
    articles: Table<String, Article>,
    #[dewdrop_cache]
    follows: Table<(u32, u32), Follow>,
    #[dewdrop_cache]
    comments: Table<u32, Comment>,
}

#[read_model]
impl Conduit {
    #[query_handler]
    async fn articles(&self, query: &Articles) -> Listing {
        let mut found = self.articles.find().offset(query.offset);
        if let Some(tag) = query.tag {
            found = found.contains(Article::TAGS, tag);
        }
        if let Some(author) = query.author {
            found = found.eq(Article::AUTHOR, author);
        }
        if let Some(name) = query.favourited_by {
            let Some(fan) = self.users.find().eq(User::USERNAME, name).await.items.pop() else {
                return Listing::default();
            };
            found = found.contains(Article::FANS, fan.user_id);
        }
        self.listing(found, query.viewer).await
    }

    #[query_handler]
    async fn feed(&self, &Feed(viewer): &Feed) -> Listing {
        let follows = self.follows.find().eq(Follow::FOLLOWER, viewer).limit(10_000).await;
        let authors = follows.items.iter().map(|follow| follow.followed);
        self.listing(self.articles.find().any_of(Article::AUTHOR_ID, authors), viewer).await
    }

    async fn listing(&self, found: Find<Article>, viewer: u32) -> Listing {
        let page = found.clone().order_by_desc(Article::NUMBER).limit(2).await.items;
        let follows = self.follows.get_many(page.iter().map(|one| (viewer, one.author_id))).await;
        let line = |one: &Article| {
            let favourite = if one.fans.contains(&viewer) { " favourite" } else { "" };
            let following =
                if follows.contains_key(&(viewer, one.author_id)) { " following" } else { "" };
            format!(
                "{} by {}{}{favourite}{following}",
                one.slug,
                one.author,
                "*".repeat(one.fans.len())
            )
        };
        (page.iter().map(line).collect(), found.count().await)
    }

    #[query_handler]
    async fn tags(&self, _: &Tags) -> Vec<(String, u64)> {
        self.articles.find().count_by(Article::TAGS).await
    }

    #[query_handler]
    async fn comments(&self, query: &Comments) -> Vec<String> {
        let page = self.comments.find().eq(Comment::SLUG, query.0).await;
        page.items.into_iter().map(|comment| comment.author).collect()
    }
}

fn listing<const N: usize>(lines: [&str; N], count: u64) -> Listing {
    (lines.map(str::to_owned).into(), count)
}

async fn the_api_needs_no_sql(backend: Backend) {
    let app = backend.start("view::conduit").await;
    let profile = |(user_id, name): (u32, &str)| ProfileSet { user_id, username: name.into() };
    store(&app, [(1, "ada"), (2, "bob"), (3, "cy")].map(profile)).await;
    let articles = [("z", 1, "rust db"), ("y", 2, "rust"), ("x", 1, "rust go"), ("w", 3, "db")];
    let published = |(slug, author_id, tags): (&str, u32, &str)| Published {
        slug: slug.into(),
        author_id,
        tags: tags.split(' ').map(Into::into).collect(),
    };
    store(&app, articles.map(published)).await;
    let favourited = |(slug, user_id): (&str, u32)| Favourited { slug: slug.into(), user_id };
    store(&app, [("z", 2), ("z", 3), ("x", 3), ("y", 3)].map(favourited)).await;
    app.publish(Unfavourited { slug: "y".into(), user_id: 3 }).await.unwrap();
    store(&app, [1, 2].map(|followed| Followed { follower: 3, followed })).await;
    app.publish(Unfollowed { follower: 3, followed: 2 }).await.unwrap();
    store(&app, [1, 2].map(|id| Commented { comment_id: id, slug: "x".into(), author_id: id }))
        .await;
    app.publish(profile((1, "lovelace"))).await.unwrap();

    let list = async |query: Articles| app.execute_query(query).await.unwrap();
    let all = Articles::default;
    assert_eq!(list(all()).await, listing(["w by cy", "x by lovelace*"], 4));
    assert_eq!(
        list(Articles { tag: Some("rust"), offset: 1, ..all() }).await,
        listing(["y by bob", "z by lovelace**"], 3)
    );
    assert_eq!(
        list(Articles { author: Some("lovelace"), viewer: 2, ..all() }).await,
        listing(["x by lovelace*", "z by lovelace** favourite"], 2)
    );
    assert_eq!(
        list(Articles { favourited_by: Some("cy"), tag: Some("db"), ..all() }).await,
        listing(["z by lovelace**"], 1)
    );
    assert_eq!(list(Articles { favourited_by: Some("ada"), ..all() }).await, listing([], 0));
    assert_eq!(
        app.execute_query(Feed(3)).await.unwrap(),
        listing(["x by lovelace* favourite following", "z by lovelace** favourite following"], 2)
    );
    assert_eq!(app.execute_query(Feed(1)).await.unwrap(), listing([], 0));
    assert_eq!(app.execute_query(Comments("x")).await.unwrap(), ["lovelace", "bob"]);

    app.publish(Deleted { slug: "x".into() }).await.unwrap();
    assert_eq!(
        app.execute_query(Tags).await.unwrap(),
        [("db".to_owned(), 2), ("rust".to_owned(), 2)]
    );
    assert!(app.execute_query(Comments("x")).await.unwrap().is_empty());
}
