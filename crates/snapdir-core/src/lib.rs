//! IDs, manifests, trees and the store traits of snapdir.
