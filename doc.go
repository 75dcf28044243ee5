// Package straws keeps a fleet of servers from stampeding their database when a
// cached value is missing or about to expire.
//
//	client, err := straws.New(straws.Config{Store: straws.NewRedisStore(rdb), Namespace: "shop", AdaptLoads: true})
//	...
//	straws.SetDefault(client)
//
//	product, err := straws.Cache(ctx, "product:42", loadProduct, straws.Options{
//		Name: "product", MinAge: 4 * time.Minute, MaxAge: 5 * time.Minute, StaleIfError: time.Hour,
//	})
//
// # The way of a call
//
// Until MinAge an entry is fresh, and [Cache] returns its value. After that it
// is due: readers still get the value, and draw straws by writing a ticket into
// the entry. The one whose ticket stays refreshes it in the background. When an
// entry is missing, one caller in the fleet takes its ticket and loads, and the
// others wait for that.
//
// A result is stored only while the ticket is still its loader's. That is how
// [Set], [Client.Delete], [Client.DeleteTag] and [Client.Reset] keep a load that
// began before them from bringing old data back. [Config.OriginLag] extends that to
// loaders that read replicas, and [Options.Audit] finds the writes that nobody invalidated.
//
// If the store fails, calls go on without it, coalesced within each process.
// [Config.AdaptLoads] and [Options.MaxLoads] bound the loads of a whole fleet,
// whatever happens to the store. A [Class] fixes the keys, types and options of its
// values in one place.
//
// # Loaders are shared
//
// One run of a loader answers many requests, and may outlive the one that
// started it. The key must hold all that the value depends on, the user
// included, and the loader must not use what ends with its request, such as a
// transaction. See [Options.Foreground] for loaders that have to.
package straws
