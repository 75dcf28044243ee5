package strawspg

const RecentLine, OlderLine = string(recent), string(older)
