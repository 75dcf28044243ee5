// Package straws keeps a fleet of servers from stampeding their database when a
// cached value is missing or about to expire.
//
//	client, err := straws.New(straws.Config{Store: straws.NewRedisStore(rdb), Namespace: "shop", AdaptLoads: true})
//	...
//	straws.SetDefault(client)
//
//	product, err := straws.Cache(ctx, "product:42", loadProduct, straws.Options{
//		Name: "product", MaxAge: 5 * time.Minute, StaleIfError: time.Hour,
//	})
//	...
//	err = client.Delete(ctx, "product:42") // after you have changed the product
//
// # The settings that most programs need
//
//   - [Config.Store] is your Redis, and [Config.Namespace] the name of your application in it.
//   - [Config.AdaptLoads] finds how many queries your database takes at once, and keeps to that.
//   - [Options.Name] says what kind of value this is, for limits and statistics.
//   - [Options.MaxAge] is the oldest value that you can accept.
//   - [Options.StaleIfError] is how much older it may be while the database fails.
//
// Add [Options.Tags] to delete values in groups, [Options.Local] for very hot keys, and
// [Options.NotFoundAge] to remember what does not exist. The other defaults suit most
// programs. A [Class] keeps the options, types and loader of one kind of value in one place.
//
// # What a call does
//
// The fleet is all the processes that share a store and a namespace. The origin is
// whatever their loaders read, such as a database, and a load is one run of a loader.
//
// While a value is fresh, [Cache] returns it. At 80% of MaxAge it is due: readers still
// get it, and draw straws by each trying to write a ticket beside it. The one that wins
// the draw runs its loader and returns the new value; a [Class] does that in the background.
// When a value is missing, one caller in the fleet takes its ticket and loads it, and the
// others wait for that.
//
// An invalidation, such as [Client.Delete] or [Set], also keeps a load that began before
// it from bringing the old data back. [Config.OriginLag] extends that to loaders that read
// replicas, and [Options.Audit] finds the writes that nobody invalidated.
//
// If the store fails, calls go on without it. Each process then loads for its own callers,
// within its share of the limit that [Config.AdaptLoads] or [Options.MaxLoads] sets.
//
// # Loaders are shared
//
// One run of a loader answers many requests, so the key must name all that the value depends
// on, the user included. A closure starts only while its call waits, but once it has begun it
// can outlive a caller who gives up.
//
// A load that takes a database transaction from its context is not cached. Use [Bypass]
// where a transaction must see its own writes.
package straws
