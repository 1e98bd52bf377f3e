//! `#[tag]`, on a field of an event or of a decision model.

use darling::FromMeta;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Attribute, Expr, ItemStruct, LitStr};

use crate::message;
use crate::support::fields::{self, Field};
use crate::support::{Parsed, Report, optional, token_hash, written};

const NAME_BYTES: usize = 255;

#[derive(Default, FromMeta)]
#[darling(default)]
pub struct Options {
    name: Option<LitStr>,
    with: Option<Expr>,
    /// It only changes the field's hash.
    pub version: Option<u32>,
}

pub struct Tag {
    pub field: Field,
    pub marker: Attribute,
    pub options: Parsed<Options>,
    /// The source that the tag's texts depend on.
    source: TokenStream,
    /// Whether serde leaves the field out, when it writes or when it reads.
    is_skipped: bool,
}

/// Takes `#[tag]` off the fields. A longer path is another crate's attribute.
pub fn parse(item: &mut ItemStruct) -> Vec<Tag> {
    let mut tags = Vec::new();
    for (field, declared) in fields::all(item).into_iter().zip(&mut item.fields) {
        let is_tag = |attribute: &mut Attribute| attribute.path().is_ident("tag");
        let markers: Vec<_> = declared.attrs.extract_if(.., is_tag).collect();
        let serde: Vec<_> =
            declared.attrs.iter().filter(|one| one.path().is_ident("serde")).collect();
        let is_skipped =
            message::SKIPS.iter().any(|word| message::mentions(&declared.attrs, "serde", word));
        for marker in markers {
            let Field { member, ty, .. } = &field;
            let source = quote!(#marker #(#serde)* #member: #ty);
            tags.push(Tag {
                field: field.clone(),
                options: Parsed::from_marker(&marker),
                marker,
                source,
                is_skipped,
            });
        }
    }
    tags
}

impl Tag {
    pub fn name(&self) -> String {
        self.options.name.as_ref().map_or_else(|| self.field.name.clone(), LitStr::value)
    }

    fn with_name(&self) -> Option<String> {
        self.options.with.as_ref().map(written)
    }

    pub fn validate(&self, report: &mut Report) {
        self.options.validate(report);
        let is_wrong = |name: &&LitStr| {
            let name = name.value();
            name.is_empty() || name.len() > NAME_BYTES || name.contains(char::is_control)
        };
        if let Some(name) = self.options.name.as_ref().filter(is_wrong) {
            let rule =
                format!("a tag's name has 1 to {NAME_BYTES} bytes, and no control characters");
            report.error(name, rule);
        }
    }

    /// The option `with`, as an `Option<TagFunction>`.
    pub fn generate_function(&self) -> TokenStream {
        let function =
            |with: &Expr| quote_spanned!(with.span()=> |__text| __p::tag_text(__text, #with));
        optional(self.options.with.as_ref().map(function))
    }
}

pub fn validate_on_event(tags: &[Tag], report: &mut Report) {
    for (index, tag) in tags.iter().enumerate() {
        tag.validate(report);
        if tag.is_skipped {
            let advice = "a tag is read from the stored event, which lacks this field; stop serde from skipping it";
            report.error(&tag.marker, advice);
        }
        let differs =
            |other: &&Tag| other.name() == tag.name() && other.with_name() != tag.with_name();
        if let Some(other) = tags[..index].iter().find(differs) {
            let advice = format!(
                "`{}` gives the tag `{}` too, and a model's text has to match both; give them the same `with`",
                other.field.name,
                tag.name()
            );
            report.error(&tag.marker, advice);
        }
    }
}

/// The event's `TagField`s, as a slice.
pub fn generate_on_event(tags: &[Tag], item: &ItemStruct) -> TokenStream {
    let event = &item.ident;
    let fields = tags.iter().map(|tag| {
        let Field { member, ty, name: field } = &tag.field;
        let name = tag.name();
        let with = tag.generate_function();
        let with_name = optional(tag.with_name());
        let hash = token_hash(&tag.source);
        // One use of the trait, so that a wrong type gets one error.
        let parts = quote_spanned!(ty.span()=> <#ty as __p::TagTexts<_>>::PARTS);
        quote! {
            {
                const __PARTS: (fn(&#ty, &mut __p::Texts), bool) = #parts;
                __p::TagField {
                    name: #name,
                    field: #field,
                    with: #with,
                    with_name: #with_name,
                    token_hash: #hash,
                    is_personal: __PARTS.1,
                    texts: |__event, __texts| {
                        if let ::core::option::Option::Some(__event) = __event.downcast_ref::<#event>() {
                            __PARTS.0(&__event.#member, __texts);
                        }
                    },
                    sample_texts: |__json, __texts| {
                        use __p::NoSample as _;
                        if let ::core::option::Option::Some(__value) = __p::SampleProbe::<#ty>::sample(__json) {
                            __PARTS.0(&__value, __texts);
                        }
                    },
                }
            }
        }
    });
    quote!(&[#(#fields),*])
}
